import asyncio
import os
import signal
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

import xgpt
from tests.support import pids_of, wait_until_idle, write_schedule
from xgpt.serving.head import admission


@pytest.fixture(scope="module")
def narrow(checkpoint, tmp_path_factory):
    schedule = write_schedule(tmp_path_factory.mktemp("narrow"), decode_batch=1)
    with xgpt.start(checkpoint, schedule=schedule, max_waiting=4, max_wait=2, hang="inf") as client:
        yield client


@contextmanager
def frozen(client):
    os.kill(pid := pids_of(client)[0], signal.SIGSTOP)
    yield
    os.kill(pid, signal.SIGCONT)


async def test_the_queue_is_bounded_in_count_and_in_time_and_a_started_request_stays(narrow):
    async with xgpt.AsyncClient(narrow.endpoint) as client:
        with frozen(narrow):
            started = asyncio.create_task(client.generate([1], max_tokens=1))
            while not (await client.status())["running"]:
                pass
            errors = await asyncio.gather(*(client.generate([1]) for _ in range(6)), return_exceptions=True)
        assert (await started).finish_reason
    assert all(isinstance(error, xgpt.Overloaded) and error.retry_after_s > 0 for error in errors)
    assert ["has waited for 2 s" in str(error) for error in errors] == [True] * 4 + [False] * 2
    assert "4 requests are waiting" in str(errors[-1])
    wait_until_idle(narrow)


def test_generate_many_gets_through_a_queue_that_is_shorter_than_its_list(narrow):
    answers = narrow.generate_many([[token] for token in range(60)], max_tokens=2)
    assert [answer.token_ids for answer in answers] == [narrow.generate([t], max_tokens=2).token_ids for t in range(60)]


async def test_a_wait_that_would_be_too_long_is_refused_at_once_with_the_time_that_the_queue_needs(monkeypatch):
    waiting = dict.fromkeys(range(50))
    head = SimpleNamespace(batcher=SimpleNamespace(lobby=SimpleNamespace(waiting=waiting)), started=0, is_stepping=True)
    door = admission.Admission(head, 1000, 60)
    door._overdue = lambda now_s: []

    async def two_seconds_a_request(_):
        head.started += 1
        if head.started == 30:
            raise asyncio.CancelledError

    monkeypatch.setattr(admission, "time", SimpleNamespace(monotonic=lambda: 2.0 * head.started))
    monkeypatch.setattr(admission, "asyncio", SimpleNamespace(sleep=two_seconds_a_request))
    with pytest.raises(asyncio.CancelledError):
        await door.run()
    with pytest.raises(xgpt.Overloaded, match="would wait longer than 60 s") as caught:
        await door.submit(None)
    assert caught.value.retry_after_s == 42
