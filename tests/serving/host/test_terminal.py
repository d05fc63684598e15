import subprocess
import sys

SCRIPT = """
import logging
from xgpt.serving.host.terminal import logging_in_background, set_up_logging
set_up_logging()
with logging_in_background():
    for number in range(20000):
        logging.getLogger("xgpt").warning("line %d", number)
"""


def test_logs_that_nobody_reads_do_not_stop_the_process():
    with subprocess.Popen([sys.executable, "-c", SCRIPT], stderr=subprocess.PIPE, text=True) as process:
        assert process.wait(60) == 0
        assert process.stderr.readline() == "xgpt: warning: line 0\n"
