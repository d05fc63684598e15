"""The entry point of the server process that `xgpt.start` launches.

The process reads one line of JSON from standard input, with its settings and a private folder to remove at exit. It
replies with one line of JSON that holds either its address or an error, and stops when its standard input closes.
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
    """Blocks until the parent's end of standard input closes, and then interrupts the main thread."""
    os.read(sys.stdin.fileno(), 1)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def main() -> None:
    launch_request = json.loads(sys.stdin.readline())
    # Only the reply may reach the parent; whatever libraries print goes to standard error.
    reply_pipe = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def reply(**fields: str) -> None:
        """Sends the one reply and closes the pipe."""
        with suppress(OSError), reply_pipe:
            print(json.dumps(fields), file=reply_pipe)

    set_up_process()
    try:
        threading.Thread(target=_stop_with_parent, daemon=True).start()
        settings = Settings.parse(launch_request["settings"])
        serve(settings, lambda addresses: reply(address=addresses[0]), Notifier())
    except Error as error:
        # The parent reacts to an error with SIGINT, which would only interrupt this process's own exit.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        if reply_pipe.closed:  # the server failed after it had started
            logging.getLogger("xgpt").error("error: %s", error)
        else:
            reply(error=name_of(error), message=str(error))
    except KeyboardInterrupt:
        pass
    finally:
        shutil.rmtree(launch_request["folder"], ignore_errors=True)


if __name__ == "__main__":
    main()
