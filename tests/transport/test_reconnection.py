"""Clients with `reconnect_s`, whose servers die. The sockets and heads are real, and the workers are in memory."""

import asyncio
import os
from contextlib import aclosing, asynccontextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

import xgpt
from tests.serving import memory
from tests.serving.memory import answer_to, memory_engine, until
from tests.support import make_schedule, tokens_of
from xgpt.core.request import Completion
from xgpt.serving.daemons.server import Server
from xgpt.serving.host.tasks import first_of
from xgpt.transport.client_messages import SERVER_STATS, Observe
from xgpt.transport.connection import Connector
from xgpt.transport.endpoints import Local
from xgpt.transport.listener import listen
from xgpt.transport.progress import Progress, joined
from xgpt.transport.reconnection import GUILTY_STRIKES

EXACT = {"max_tokens": 60, "ignore_eos": True}
POISON = [66, 66, 66]


@pytest.fixture(autouse=True)
def _quick_workers(monkeypatch):
    monkeypatch.setattr(memory, "LOAD_S", 0)
    monkeypatch.setattr(memory, "STEP_S", 0.002)


class Service:
    """Starts one server after another on one socket. `prepare` may change each before it answers."""

    def __init__(self, checkpoint, socket):
        self.endpoint = Local(socket)
        self.starts = 0
        self.engine = None
        self.prepare = lambda engine: None
        self.is_enabled = True
        self.loads = []  # for the next servers: how long each loads, and whether it then dies
        self._checkpoint = checkpoint
        self._death = asyncio.Event()

    def kill(self):
        self._death.set()

    async def run(self):
        while True:
            await until(lambda: self.is_enabled)
            self._death.clear()
            with listen(self.endpoint) as listener:
                load_s, dies = self.loads.pop(0) if self.loads else (0, False)
                await asyncio.sleep(load_s)
                if dies:
                    continue
                async with memory_engine(self._checkpoint, make_schedule()) as (self.engine, _):
                    self.starts += 1
                    self.prepare(self.engine)
                    await first_of(Server(self.engine, listener).run(), self._death.wait())
                    self.engine.head.pause()

    def kill_after(self, tokens, is_fatal=lambda generation: True):
        """Makes each server die once it has given a request so many tokens."""

        def on_tokens(generations):
            if any(is_fatal(one) and one.new_tokens > tokens for one in generations):
                for generation in self.engine.head.open_requests:
                    generation.updated.emit = lambda: None
                self.kill()

        self.prepare = lambda engine: engine.head.tokens_added.subscribe(on_tokens)
        self.prepare(self.engine)


@asynccontextmanager
async def served(checkpoint, sockets, reconnect_s=60):
    service = Service(checkpoint, sockets / "server")
    task = asyncio.create_task(service.run())
    try:
        async with xgpt.AsyncClient(str(service.endpoint), connect_timeout_s=60, reconnect_s=reconnect_s) as client:
            await client.status()
            yield service, client
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def interrupted(client, service, change):
    """Reads a stream's first chunk, applies `change`, kills the server, and returns all tokens."""
    async with aclosing(client.stream([1], max_tokens=300, ignore_eos=True)) as chunks:
        first = await anext(chunks)
        change()
        service.kill()
        return tokens_of([first, *[chunk async for chunk in chunks]])


async def test_every_kind_of_call_goes_on_through_many_deaths(checkpoint, sockets):
    async with served(checkpoint, sockets) as (service, client):
        text = (await client.generate([1], **EXACT)).text
        service.kill_after(11)
        chunks = [chunk async for chunk in client.stream([1], **EXACT)]
        assert (tokens_of(chunks), "".join(chunk.text for chunk in chunks)) == (answer_to([1], 60), text)
        assert service.starts > GUILTY_STRIKES + 1
        assert [chunk.finish_reason for chunk in chunks] == [None] * (len(chunks) - 1) + ["length"]
        answers = await client.generate_many([[1], [2], [3]], max_tokens=30, ignore_eos=True)
        assert [answer.token_ids for answer in answers] == [answer_to([token], 30) for token in (1, 2, 3)]
        service.kill()
        assert (await client.status())["running"] == 0


async def test_every_server_gets_the_same_seed_and_each_request_another(checkpoint, sockets):
    async with served(checkpoint, sockets) as (service, client):
        seeds = []
        service.kill_after(40, lambda generation: seeds.append(generation.sampling._seed) or True)
        for count in (1, 2):
            await client.generate([1], temperature=1, **EXACT)
            assert len(set(seeds)) == count < service.starts


@pytest.mark.parametrize("tokens_before_death", [0, 1])
async def test_a_request_that_kills_servers_fails_alone(checkpoint, sockets, tokens_before_death):
    async with served(checkpoint, sockets) as (service, client):
        service.kill_after(tokens_before_death, lambda generation: generation.tokens[:3] == POISON)
        prompts = [[1], [2], POISON, [3], [4]]
        results = await asyncio.gather(*(client.generate(p, **EXACT) for p in prompts), return_exceptions=True)
        failure = results.pop(2)
        assert type(failure) is xgpt.Error and "not sent again" in str(failure)
        assert [result.token_ids for result in results] == [answer_to([token], 60) for token in (1, 2, 3, 4)]
        await client.status()
        assert service.starts == 1 + GUILTY_STRIKES


async def test_a_long_queue_outlives_many_deaths_without_coming_under_suspicion(checkpoint, sockets):
    async with served(checkpoint, sockets) as (service, client):
        arrivals = []  # for each server, how many requests were waiting when it died

        def is_fatal(generation):
            if service.starts <= 5 and generation.new_tokens > 20 and len(arrivals) < service.starts:
                arrivals.append(service.engine.head.stats().waiting)
            return len(arrivals) == service.starts

        service.kill_after(0, is_fatal)
        answers = await client.generate_many([[token] for token in range(200)], max_tokens=25, ignore_eos=True)
        assert [answer.token_ids for answer in answers] == [answer_to([token], 25) for token in range(200)]
        assert len(arrivals) == 5 and min(arrivals) > 50


@pytest.mark.parametrize(("reconnect_s", "cause"), [(0, "has gone away"), (0.2, "no server is listening")])
async def test_a_client_gives_up_at_once_or_after_its_time(checkpoint, sockets, reconnect_s, cause):
    async with served(checkpoint, sockets, reconnect_s) as (service, client):
        with pytest.raises(xgpt.Unavailable, match=cause):
            await interrupted(client, service, lambda: setattr(service, "is_enabled", False))


@pytest.mark.parametrize(
    ("status", "cause"),
    [({"model": {"name": "other", "vocabulary": 259}}, "another model, other"), ({"resumes_requests": None}, "old")],
)
async def test_no_answer_goes_on_with_another_model_or_an_old_server(checkpoint, sockets, status, cause):
    def pose(engine):
        fields = engine.status() | status
        engine.status = lambda: fields

    async with served(checkpoint, sockets) as (service, client):
        with pytest.raises(xgpt.Unavailable, match=cause):
            await interrupted(client, service, lambda: setattr(service, "prepare", pose))
        assert (await client.generate([1], max_tokens=2)).token_ids == answer_to([1], 2)


async def test_a_full_queue_refuses_a_new_request_but_only_delays_one_that_has_begun(checkpoint, sockets):
    async with served(checkpoint, sockets) as (service, client):

        def fill_queue(engine):
            engine.admission.max_waiting = 0

        service.prepare = fill_queue
        answer = asyncio.create_task(interrupted(client, service, lambda: None))
        await until(lambda: service.engine.admission.refusals)
        with pytest.raises(xgpt.Overloaded):
            await client.generate([2])
        service.engine.admission.max_waiting = 1
        assert await answer == answer_to([1], 300)


async def test_the_time_in_which_servers_load_does_not_count(checkpoint, sockets):
    def refuse_once(engine):
        async def refuse(*_):
            del engine.admission.submit
            raise xgpt.Overloaded("full", 0.01)

        engine.admission.submit = refuse

    async with served(checkpoint, sockets, reconnect_s=1.5) as (service, client):
        service.prepare = refuse_once
        tokens = await interrupted(client, service, lambda: service.loads.extend([(1.6, True), (1.6, False)]))
        assert (tokens, service.starts) == (answer_to([1], 300), 2)


async def test_a_queue_that_stays_full_ends_a_request_after_its_time(checkpoint, sockets):
    async with served(checkpoint, sockets, reconnect_s=1) as (service, client):
        service.prepare = lambda engine: setattr(engine.admission, "max_waiting", 0)
        with pytest.raises(xgpt.Overloaded):
            await interrupted(client, service, lambda: None)


async def test_requests_that_a_drain_refuses_or_cuts_off_go_to_the_next_server(checkpoint, sockets):
    async with served(checkpoint, sockets) as (service, client):
        engine = service.engine
        begun = asyncio.create_task(client.generate([1], max_tokens=300, ignore_eos=True))
        await until(lambda: engine.head.stats().first_tokens)
        engine.admission.draining = True
        engine.fail_all(xgpt.Unavailable("the server has shut down"))
        late = asyncio.create_task(client.generate([2], **EXACT))
        await asyncio.sleep(0.1)
        service.kill()
        assert [(await begun).token_ids, (await late).token_ids] == [answer_to([1], 300), answer_to([2], 60)]


async def test_closing_a_stream_or_the_client_ends_the_request_even_in_an_outage(checkpoint, sockets):
    async with served(checkpoint, sockets) as (service, client):
        async with aclosing(client.stream([1], max_tokens=3000, ignore_eos=True)) as chunks:
            await anext(chunks)
            [generation] = service.engine.head.open_requests
        await until(lambda: not service.engine.head.open_requests)
        assert generation.finish_reason is None
        answer = asyncio.create_task(interrupted(client, service, lambda: setattr(service, "is_enabled", False)))
        await until(lambda: not service.endpoint.path.exists())
        await asyncio.sleep(0.2)
        await client.close()
        with pytest.raises(xgpt.Unavailable, match="the client is closed"):
            await answer


async def test_a_socket_that_is_not_yet_open_to_the_group_is_waited_for(checkpoint, sockets, monkeypatch):
    is_served = Local.is_served
    denials = []

    def deny_at_first(endpoint):
        if service.starts == 1 and denials and endpoint is not service.endpoint:
            raise denials.pop()
        return is_served(endpoint)

    async with served(checkpoint, sockets) as (service, client):
        monkeypatch.setattr(Local, "is_served", deny_at_first)
        denials.append(PermissionError(13, os.strerror(13)))
        answer = asyncio.create_task(interrupted(client, service, lambda: setattr(service, "is_enabled", False)))
        await until(lambda: not denials)
        service.is_enabled = True
        assert await answer == answer_to([1], 300)


async def test_a_second_scheduler_daemon_is_refused_until_the_first_has_gone(checkpoint, sockets):
    async def is_refused(connector):
        try:
            await (await connector.connect()).ask(Observe, topic=SERVER_STATS)
        except xgpt.Overloaded as error:
            return "another scheduler daemon" in str(error)
        return False

    async with served(checkpoint, sockets) as (service, _):
        first, second = Connector(service.endpoint, 5), Connector(service.endpoint, 5)
        assert [await is_refused(daemon) for daemon in (first, second, first, second)] == [False, True, False, True]
        first.close()
        while await is_refused(second):
            await asyncio.sleep(0.01)
        second.close()


@pytest.mark.parametrize("seconds", [-1, float("nan"), "2min", None, True])
def test_a_bad_time_is_refused(seconds):
    with pytest.raises(xgpt.InvalidRequest, match="reconnect_s should be a number of seconds"):
        xgpt.Client(reconnect_s=seconds)


def chunk_of(part, queue_s=0.0, latency_s=0.0):
    calls = [{"id": letter, "type": "function", "function": {"name": "f", "arguments": "{}"}} for letter in part]
    times = {"queue_s": queue_s, "latency_s": latency_s}
    return Completion(text=part, reasoning=part.upper(), tool_calls=calls, token_ids=[1], finish_reason=None, **times)


@given(st.lists(st.lists(st.integers(0, 6), min_size=1, max_size=4), min_size=1, max_size=4))
def test_a_reader_gets_each_part_once_wherever_servers_cut_their_chunks(servers):
    text = "abcdefghijklmnopqrstuvwxyz"
    progress = Progress()
    chunks = []
    for lengths in servers:
        progress.sent(0)
        for index, length in enumerate(lengths):
            chunks.append(progress.add(chunk_of(text[sum(lengths[:index]) :][:length])))
    whole = joined(chunks)
    expected = text[: max(map(sum, servers))]
    assert whole.text == (whole.reasoning or "").lower() == expected
    assert "".join(call["id"] for call in whole.tool_calls or ()) == expected


def test_the_latency_includes_an_outage_and_the_queue_time_one_before_the_first_token():
    progress = Progress()
    progress.sent(100)
    progress.sent(110)
    first = progress.add(chunk_of("a", queue_s=2, latency_s=1))
    progress.sent(130)
    later = progress.add(chunk_of("ab", queue_s=3, latency_s=4))
    assert [(chunk.queue_s, chunk.latency_s) for chunk in (first, later)] == [(12, 1), (12, 25)]
