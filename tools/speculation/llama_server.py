"""Runs llama.cpp's own server with a draft model, on a Unix socket."""

import json
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory

from speculation.pair import MAX_TOKENS, ModelPair
from xgpt.serving.host.machine import usable_device

# The most draft tokens, and the probability below which the draft stops. The first are llama.cpp's defaults.
CANDIDATE_SETTINGS = ((3, 0.0), (7, 0.0), (7, 0.5), (15, 0.7))
_START_S = 120
_PROBE_TOKENS = 48


class LlamaServer:
    """A client of the server at a socket's path."""

    def __init__(self, path: str) -> None:
        self._path = path
        self.proposed = 0  # tokens, so far

    def generate(self, prompt: list[int], max_tokens: int = MAX_TOKENS) -> tuple[int, float, float]:
        """Returns the length of the greedy answer, its time, and the part of that after the first token."""
        began_s = time.monotonic()
        body = {"prompt": prompt, "n_predict": max_tokens, "temperature": 0, "cache_prompt": False}
        with closing(HTTPConnection("localhost")) as connection:
            connection.sock = socket.socket(socket.AF_UNIX)
            connection.sock.connect(self._path)
            connection.request("POST", "/completion", json.dumps(body), {"Content-Type": "application/json"})
            response = connection.getresponse()
            if response.status != 200:
                raise HTTPException(response.read().decode())
            timings = json.load(response)["timings"]
        self.proposed += timings.get("draft_n", 0)
        return timings["predicted_n"], time.monotonic() - began_s, timings["predicted_ms"] / 1e3


@contextmanager
def llama_server(program: Path, pair: ModelPair, settings: tuple[int, float]) -> Iterator[LlamaServer]:
    model, draft = pair.llamacpp_files()
    with TemporaryDirectory() as folder:
        path = f"{folder}/llama.sock"
        command = [program, "--model", model, "--model-draft", draft, "--spec-type", "draft-simple", "--offline"]
        command += ["--spec-draft-n-max", str(settings[0]), "--spec-draft-p-min", str(settings[1]), "--host", path]
        command += [
            "--threads",
            str(usable_device().threads),
            "--ctx-size",
            "4096",
            "--parallel",
            "1",
            "--cache-ram",
            "0",
        ]
        with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                server = LlamaServer(path)
                _wait_until_ready(server, process)
                yield server
            finally:
                process.kill()


def _wait_until_ready(server: LlamaServer, process: "subprocess.Popen[bytes]") -> None:
    deadline_s = time.monotonic() + _START_S
    while process.poll() is None and time.monotonic() < deadline_s:
        with suppress(OSError, HTTPException):
            server.generate([100, 101], 4)
            return
        time.sleep(0.5)
    raise SystemExit(f"llama-server did not start; try it by hand: {process.args!r}")


def fastest_settings(program: Path, pair: ModelPair, prompts: Sequence[list[int]]) -> tuple[int, float]:
    """Returns the candidate settings under which the start of these answers is decoded fastest."""

    def token_s(settings: tuple[int, float]) -> float:
        with llama_server(program, pair, settings) as server:
            results = [server.generate(prompt, _PROBE_TOKENS) for prompt in prompts]
        if not server.proposed:
            raise SystemExit(f"{program} does not use its draft model")
        return sum(decode_s for _, _, decode_s in results) / sum(tokens for tokens, _, _ in results)

    return min(CANDIDATE_SETTINGS, key=token_s)
