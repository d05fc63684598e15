"""A fork server that stands still holds up nothing but the start of workers."""

import asyncio
import os
import signal

import pytest

from tests.serving.threaded import threaded_server
from tests.support import is_gone, pids_of, wait_for, write_schedule
from xgpt.serving.executor import fork_server


def test_the_other_replica_serves_while_a_stopped_fork_server_is_replaced(checkpoint, tmp_path, monkeypatch):
    monkeypatch.setattr(fork_server, "_REAP_S", 0.1)
    with threaded_server(checkpoint, schedule=write_schedule(tmp_path, replicas=2)) as client:
        expected = client.generate([1, 2], max_tokens=9).token_ids
        stopped, victim = fork_server.fork_server(), pids_of(client)[0]
        os.kill(stopped.process.pid, signal.SIGSTOP)
        monkeypatch.setattr(fork_server, "FORK_S", 3600)
        os.kill(victim, signal.SIGKILL)
        wait_for(lambda: not client.status()["workers"][0]["ready"])
        for _ in range(20):
            assert client.generate([1, 2], max_tokens=9).token_ids == expected
        assert client.status()["restarts"] == 0
        os.kill(stopped.process.pid, signal.SIGCONT)
        wait_for(lambda: client.status()["restarts"] == 1)

        os.kill(stopped.process.pid, signal.SIGSTOP)
        monkeypatch.setattr(fork_server, "FORK_S", 0.5)
        os.kill(pids_of(client)[0], signal.SIGKILL)
        wait_for(lambda: stopped.is_closed)
        monkeypatch.setattr(fork_server, "FORK_S", 60)
        wait_for(lambda: client.status()["restarts"] == 2)
        assert is_gone(stopped.process.pid)
        assert [answer.token_ids for answer in client.generate_many([[1, 2]] * 4, max_tokens=9)] == [expected] * 4


async def test_a_fork_server_that_stalls_in_its_imports_is_not_tried_again():
    stalled = fork_server.ForkServer()
    os.kill(stalled.process.pid, signal.SIGSTOP)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(stalled.ready(), 0.05)
    assert stalled.is_closed
    wait_for(lambda: is_gone(stalled.process.pid))
