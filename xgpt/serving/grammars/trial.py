"""Tries each new grammar in a process of its own, with limits on time and memory.

llguidance cannot be interrupted, and a long chain of references overflows its stack, which would end the head.
The process reads one grammar a line, and answers each with a line of JSON: the grammar to use, or an error.
"""

import json
import resource
import select
import signal
import subprocess
import sys
import threading
import weakref
from contextlib import suppress

from llguidance import LLMatcher, LLParserLimits
from llguidance.gbnf_to_lark import any_to_lark

from xgpt.core.errors import InvalidRequest, Unavailable

MAX_COMPILE_S = 2.0
MAX_COMPILE_BYTES = 2**30
# With these, one mask takes at most about 20 ms, and one request's lexer about 100 MB.
PARSER_LIMITS = LLParserLimits(max_lexer_states=50_000, verbose_errors=False)

_START_S = 30
_ORPHAN_S = 10  # after this, a compilation ends the process, in case the head is no longer there to do so
_STACK_BYTES = 2**20  # well below what the head's threads have
_MAX_ERROR_CHARACTERS = 300


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    with suppress(BrokenPipeError), process:  # leaving the block closes the pipes and reaps the process
        pass


class TrialProcess:
    """Starts the process when it is first needed, and again after a grammar has ended it. For one thread at a time."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> subprocess.Popen[bytes]:
        """Returns the process, once it is ready."""
        if self._process and self._process.poll() is None:
            return self._process
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # so that Ctrl-C reaches only the head
        )
        self._stop = weakref.finalize(self, _end, process)
        if not self._read_line(process, _START_S):
            raise Unavailable("the process that checks grammars did not start")
        return process

    def _read_line(self, process: subprocess.Popen[bytes], timeout_s: float) -> bytes | None:
        """Returns the next line, nothing if the process has died, or None if it took too long and was ended."""
        assert process.stdout
        poller = select.poll()
        poller.register(process.stdout, select.POLLIN)
        line = process.stdout.readline() if poller.poll(1000 * timeout_s) else None
        if not line:
            self._stop()
        return line

    def checked(self, grammar: str) -> str:
        """Returns the grammar with any GBNF turned into Lark, or raises `InvalidRequest` if it does not compile."""
        process = self.start()
        assert process.stdin
        with suppress(BrokenPipeError):
            process.stdin.write(grammar.encode() + b"\n")
            process.stdin.flush()
        line = self._read_line(process, MAX_COMPILE_S)
        if line is None:
            raise InvalidRequest(f"it takes more than {MAX_COMPILE_S:g} s to compile, the limit")
        if not line:
            raise InvalidRequest("it is too large or too deeply nested to compile")
        answer: dict[str, str] = json.loads(line)
        if "error" in answer:
            raise InvalidRequest(answer["error"])
        return answer["grammar"]


def _try(line: str) -> dict[str, str]:
    whole = json.loads(line)
    try:
        for part in whole["grammars"]:
            if "lark_or_gbnf" in part:
                part["lark_grammar"] = any_to_lark(part.pop("lark_or_gbnf"))
        grammar = json.dumps(whole)
        error = LLMatcher.validate_grammar(grammar, limits=PARSER_LIMITS)
    except Exception as failure:  # the converter raises errors of any type
        error = str(failure) or type(failure).__name__
    return {"error": " ".join(error.split())[:_MAX_ERROR_CHARACTERS]} if error else {"grammar": grammar}


def _serve() -> None:
    print("ready", flush=True)
    for line in sys.stdin:
        signal.alarm(_ORPHAN_S)
        print(json.dumps(_try(line)), flush=True)
        signal.alarm(0)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError):  # the limit is lower already
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_COMPILE_BYTES, MAX_COMPILE_BYTES))
    threading.stack_size(_STACK_BYTES)
    threading.Thread(target=_serve).start()
