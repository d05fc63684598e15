"""Real worker processes that hang, crash or cannot start again, behind a real server."""

import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import xgpt
from tests.support import pids_of, sabotage, serving, tokens_of, wait_for, write_schedule

LONG = {"max_tokens": 300, "ignore_eos": True, "temperature": 1, "seed": 1}

# The first worker to meet the prompt [77, 77] aborts, and the first to meet [78, 78] raises an exception.
FAULTS = """
forward = StageRunner.forward
def faulty(self, step, *rest):
    for token, fault in ((77, os.abort), (78, lambda: 1 / 0)):
        if step.tokens == [token] * 2 and os.path.exists(trap := os.environ["PYTHONPATH"] + f"/{token}"):
            os.unlink(trap)
            fault()
    time.sleep(0.002)
    return forward(self, step, *rest)
StageRunner.forward = faulty
"""


def test_workers_that_hang_or_crash_are_replaced_until_their_files_are_gone(checkpoint, tmp_path):
    model = shutil.copytree(checkpoint, tmp_path / "model")
    flags = ("--schedule", write_schedule(tmp_path, decode_batch=1), "--hang", 2)
    with serving(model, *flags, **sabotage(tmp_path, FAULTS)) as (server, client):
        expected = client.generate("Hi", **LONG)
        chunks = client.stream("Hi", **LONG)
        first = next(chunks)
        os.kill(pids_of(client)[0], signal.SIGSTOP)
        chunks = [first, *chunks]
        assert (tokens_of(chunks), "".join(chunk.text for chunk in chunks)) == (expected.token_ids, expected.text)

        for token in (77, 78):
            (tmp_path / str(token)).touch()
            assert client.generate([token] * 2, max_tokens=2, ignore_eos=True).finish_reason == "length"
        assert client.status()["restarts"] == 3

        os.kill(pid := pids_of(client)[0], signal.SIGSTOP)
        with ThreadPoolExecutor() as pool:
            calls = [pool.submit(client.generate, "Hi") for _ in range(3)]
            wait_for(lambda: client.status()["waiting"] >= 2)
            (model / "model.safetensors").unlink()
            os.kill(pid, signal.SIGKILL)
        for call in calls:
            with pytest.raises(xgpt.Unavailable, match="could not be replaced"):
                call.result()
        errors = server.communicate()[1]
    assert (server.returncode, "xgpt: error: " in errors) == (1, True)
    assert all(cause in errors for cause in ("hangs", "(Aborted)", "failed: ZeroDivisionError: division by zero"))
    assert errors.count("Traceback") == 1  # that of the worker's own exception
