"""The server process behind `xgpt.start`.

It reads its settings as one line of JSON, answers with one, and stops when its standard input ends.
"""

import json
import logging
import os
import shutil
import signal
import sys
import threading
from contextlib import suppress

from xgpt.core.errors import Error, name_of
from xgpt.core.settings import Settings
from xgpt.serving.daemons.service import serve
from xgpt.serving.host.systemd import Notifier
from xgpt.serving.host.terminal import set_up_process


def _stop_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def main() -> None:
    order = json.loads(sys.stdin.readline())
    # Only the answer may reach the parent; whatever libraries print goes to standard error.
    parent = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def answer(**fields: str) -> None:
        with suppress(OSError), parent:
            print(json.dumps(fields), file=parent)

    set_up_process()
    try:
        threading.Thread(target=_stop_with_parent, daemon=True).start()
        serve(Settings.parse(order["settings"]), lambda addresses: answer(address=addresses[0]), Notifier())
    except Error as error:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent's reply; this process is ending anyway
        if parent.closed:
            logging.getLogger("xgpt").error("error: %s", error)
        else:
            answer(error=name_of(error), message=str(error))
    except KeyboardInterrupt:
        pass
    finally:
        shutil.rmtree(order["folder"], ignore_errors=True)


if __name__ == "__main__":
    main()
