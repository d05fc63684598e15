"""Workers that die or hang, and a head that dies."""

import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import xgpt
from tests.support import command, pids_of, sabotage, serving, tokens_of, wait_for, wait_until_idle, write_schedule

LONG = {"max_tokens": 1500, "ignore_eos": True, "temperature": 1, "seed": 1}


def test_a_hung_worker_is_replaced_while_the_other_replica_serves_on(checkpoint, tmp_path):
    with xgpt.start(checkpoint, schedule=write_schedule(tmp_path, replicas=2), hang=2) as client:
        expected, pids = client.generate("Hi", **LONG), pids_of(client)
        chunks = client.stream("Hi", **LONG)
        first = next(chunks)
        os.kill(pids[0], signal.SIGSTOP)
        assert client.generate("Hi", max_tokens=2, ignore_eos=True).finish_reason == "length"
        chunks = [first, *chunks]
        assert (tokens_of(chunks), "".join(chunk.text for chunk in chunks)) == (expected.token_ids, expected.text)
        assert len(client.generate_many(["Hi"] * 4, max_tokens=2)) == 4
        wait_for(lambda: client.status()["restarts"])
        assert (pids_of(client)[0] != pids[0], pids_of(client)[1]) == (True, pids[1])


POISON = """
forward = StageRunner.forward
def poisoned(self, step):
    if str([77] * 5)[1:-1] in str(step.tokens) or os.path.exists(os.environ["PYTHONPATH"] + "/broken"):
        os.abort()
    return forward(self, step)
StageRunner.forward = poisoned
"""


def test_a_request_that_kills_workers_fails_alone_and_workers_that_run_nothing_end_the_server(checkpoint, tmp_path):
    schedule = write_schedule(tmp_path, policy="iteration")
    with serving(checkpoint, "--schedule", schedule, **sabotage(tmp_path, POISON)) as (server, client):
        expected = client.generate([1, 2], **LONG).token_ids
        streams = [client.stream([1, 2], **LONG) for _ in range(3)]
        firsts = list(map(next, streams))
        with pytest.raises(xgpt.Error, match="stopped a worker again and again") as caught:
            client.generate([77] * 5)
        assert type(caught.value) is xgpt.Error
        assert [tokens_of([first, *rest]) for first, rest in zip(firsts, streams, strict=True)] == [expected] * 3
        wait_until_idle(client)
        wait_for(lambda: client.status()["restarts"] == 3)
        (tmp_path / "broken").touch()
        with pytest.raises(xgpt.Error):
            client.generate([1])
        errors = server.communicate()[1]
    assert (server.returncode, "even the least request" in errors, "Traceback" in errors) == (1, True, False)


def test_if_recovery_is_impossible_every_client_is_told_and_the_server_fails(checkpoint, tmp_path):
    model = shutil.copytree(checkpoint, tmp_path / "model")
    with serving(model, "--schedule", write_schedule(tmp_path, decode_batch=1)) as (server, client):
        os.kill(pid := pids_of(client)[0], signal.SIGSTOP)
        with ThreadPoolExecutor() as pool:
            calls = [pool.submit(client.generate, "Hi") for _ in range(3)]
            wait_for(lambda: client.status()["waiting"] == 2)
            (model / "model.safetensors").unlink()
            os.kill(pid, signal.SIGKILL)
        for call in calls:
            with pytest.raises(xgpt.Unavailable, match="could not be replaced"):
                call.result()
        errors = server.communicate()[1]
    assert (server.returncode, "Traceback" in errors) == (1, False)


def test_workers_that_fail_as_soon_as_they_are_ready_end_an_idle_server(checkpoint, tmp_path):
    code = "from xgpt.stages.worker.loops import Worker\nWorker._receive = None"
    with command("serve", checkpoint, "--schedule", write_schedule(tmp_path), **sabotage(tmp_path, code)) as server:
        errors = server.communicate()[1]
    assert (server.returncode, "xgpt: error: " in errors) == (1, True)
