"""Clients that come, go and misbehave."""

import asyncio
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, contextmanager

import pytest
import zmq

import xgpt
from tests.support import random_prompt, tokens_of, wait_for, wait_until_idle
from xgpt.transport.client_messages import MAX_MESSAGE_BYTES, Apply, AskStatus, Cancel, Generate, Output, ToClient
from xgpt.transport.codec import Decoder, encode

LONG = {"max_tokens": 3000, "ignore_eos": True}


@contextmanager
def bare_socket(client, **options):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        for name, value in ({"linger": 0, "rcvtimeo": 60_000} | options).items():
            setattr(socket, name, value)
        socket.connect(client.endpoint)
        yield socket


def outputs(socket):
    while True:
        if isinstance(message := Decoder(ToClient)(socket.recv_multipart()), Output):
            yield message.chunk


def test_generate_many_keeps_the_order_and_names_a_bad_prompt(client):
    prompts = [random_prompt(length) for length in range(1, 40)]
    results = client.generate_many(iter(prompts), max_tokens=4)
    assert [result.index for result in results] == list(range(39))
    assert [result.token_ids for result in results] == [client.generate(p, max_tokens=4).token_ids for p in prompts]
    with pytest.raises(xgpt.InvalidRequest, match="prompt 1: token id 999"):
        client.generate_many([[1], [999]], **LONG)
    wait_until_idle(client)


def test_threads_share_a_client(client):
    with ThreadPoolExecutor(8) as pool:
        results = pool.map(lambda count: client.generate("x", max_tokens=count, ignore_eos=True), range(1, 17))
    assert [len(result.token_ids) for result in results] == list(range(1, 17))


async def test_the_blocking_client_works_inside_an_event_loop_and_agrees_with_its_twin(client):
    messages = [{"role": "user", "content": "Hi"}]
    async with xgpt.AsyncClient(client.endpoint) as twin:
        streamed = [chunk.text async for chunk in twin.stream(messages=messages, max_tokens=9)]
        answer = await twin.chat(messages, max_tokens=9)
    assert "".join(streamed) == answer.text == client.chat(messages, max_tokens=9).text


def test_an_async_client_serves_one_event_loop_after_another(client):
    twin = xgpt.AsyncClient(client.endpoint)
    assert [asyncio.run(twin.status())["schedule_version"] for _ in range(2)] == [1, 1]


def test_two_clients_may_use_one_id(client):
    with bare_socket(client) as first, bare_socket(client) as second:
        for socket, count in ((first, 30), (second, 5)):
            request = {"prompt": [count], "max_tokens": count, "ignore_eos": True}
            socket.send_multipart(encode(Generate(id=0, request=request, stream=False)))
        assert [len(next(outputs(socket)).token_ids) for socket in (first, second)] == [30, 5]


async def test_a_request_can_be_cancelled_at_every_step(client):
    expected = client.generate("Hi", max_tokens=6).token_ids
    async with xgpt.AsyncClient(client.endpoint) as twin:
        for steps in range(1, 7):
            async with aclosing(twin.stream("Hi", max_tokens=6)) as chunks:
                assert [(await anext(chunks)).token_ids[0] for _ in range(steps)] == expected[:steps]
        assert (await twin.generate("Hi", max_tokens=6)).token_ids == expected
    wait_until_idle(client)


# Left to run, these would keep the server busy for far longer than `wait_until_idle` waits.
CROWD = 200


async def test_cancelling_a_call_frees_running_and_waiting_requests(client):
    async with xgpt.AsyncClient(client.endpoint) as twin:
        call = asyncio.create_task(twin.generate_many(["Hi"] * CROWD, **LONG))
        while (await twin.status())["waiting"] < CROWD / 2:
            pass
        call.cancel()
        await asyncio.to_thread(wait_until_idle, client)
    assert call.cancelled()


def test_closing_a_client_ends_the_calls_of_other_threads_quietly(client, caplog):
    with ThreadPoolExecutor() as pool, xgpt.Client(client.endpoint) as other:
        call = pool.submit(other.generate_many, ["Hi"] * CROWD, **LONG)
        wait_for(lambda: client.status()["waiting"] > CROWD / 2)
    assert isinstance(call.exception(), xgpt.Unavailable)
    wait_until_idle(client)
    assert not caplog.records


def test_leaving_a_stream_cancels_it(client):
    for _ in range(CROWD):
        for chunk in client.stream("Hi", **LONG):
            assert chunk.finish_reason is None
            break
    wait_until_idle(client)


@pytest.mark.parametrize("stream", [False, True])
def test_the_requests_of_a_client_that_vanishes_are_cancelled(client, stream):
    with bare_socket(client) as socket:
        for index in range(CROWD):
            socket.send_multipart(encode(Generate(id=index, request={"prompt": [1], **LONG}, stream=stream)))
        wait_for(lambda: client.status()["waiting"] > CROWD / 2)
    wait_until_idle(client)


def test_a_client_that_stops_reading_slows_nobody_and_loses_nothing(client):
    request = {"prompt": [1], "max_tokens": 190, "ignore_eos": True}
    with bare_socket(client, rcvhwm=1) as socket:
        for index in range(48):
            socket.send_multipart(encode(Generate(id=index, request=request, stream=True)))
        wait_for(lambda: client.status()["running"])
        assert client.generate("Hi", max_tokens=2).finish_reason
        wait_until_idle(client)
        chunks, ended = [], 0
        while ended < 48:
            chunks.append(next(outputs(socket)))
            ended += chunks[-1].finish_reason is not None
    assert sum(len(chunk.token_ids) for chunk in chunks) == 48 * 190
    assert len(chunks) < 48 * 190 / 2, "chunks piled up in the server, where they should have merged"


def test_garbage_harms_nobody(client):
    with bare_socket(client) as socket:
        for frames in ([b""], [b"\xc1"], [b"\x92\xa8Generate\x80", b"extra"]):
            socket.send_multipart(frames)
        socket.send_multipart(encode(Generate(id=0, request={"prompt": [1], "max_tokens": 1}, stream=False)))
        assert next(outputs(socket)).finish_reason


def test_damaged_messages_harm_nobody(client):
    chance, chunks = random.Random(0), client.stream("Hi", max_tokens=300, ignore_eos=True)
    first, request = next(chunks), {"prompt": [1, 2], "max_tokens": 3, "stop": ["x"], "temperature": 0.5}
    messages = [Generate(id=7, request=request, stream=True), Apply(id=1, schedule={"stages": [{"layers": 4}]})]
    with bare_socket(client) as socket:
        for _ in range(2000):
            header = bytearray(encode(chance.choice([*messages, Cancel(id=7)]))[0])
            header[chance.randrange(len(header))] = chance.randrange(256)
            socket.send_multipart([header, b"more"][: chance.randint(1, 2)])
        socket.send_multipart(encode(AskStatus(id=2**40)))
        while getattr(Decoder(ToClient)(socket.recv_multipart()), "id", None) != 2**40:
            pass
        with socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
            socket.send(bytes(MAX_MESSAGE_BYTES + 1))
            assert monitor.poll(60_000)
    assert tokens_of([first, *chunks]) == client.generate("Hi", max_tokens=300, ignore_eos=True).token_ids
    wait_until_idle(client)


def test_a_client_without_a_server_or_after_closing_says_so(client, sockets):
    with xgpt.Client(f"ipc://{sockets}/none", connect_timeout_s=0) as lonely:
        with pytest.raises(xgpt.Unavailable, match="no server is listening"):
            lonely.status()
        lonely.close()
        with pytest.raises(xgpt.Unavailable, match="closed"):
            lonely.status()
