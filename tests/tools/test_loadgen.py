import asyncio
import json
import signal
import sys
import time

import loadgen as tool
import numpy as np
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as FakeServer
from traffic.driver import LoadRun, Pace, arrivals_s
from traffic.targets import Reply, open_target

import xgpt
from xgpt.core.bounds import Bounds
from xgpt.planning.workloads.reading import named_workload
from xgpt.planning.workloads.workload import Workload


@pytest.fixture
def loadgen(monkeypatch, capsys):
    def run(endpoint, workload, requests, *flags):
        flags = ["--endpoint", endpoint, "--workload", workload, "--requests", requests, "--json", *flags]
        monkeypatch.setattr(sys, "argv", ["loadgen", *map(str, flags)])
        status, handler = tool.main(), signal.default_int_handler
        signal.signal(signal.SIGINT, handler)
        output, errors = capsys.readouterr()
        return status, json.loads(output or "null"), errors

    return run


@pytest.fixture(params=["ZeroMQ", "HTTP"])
def endpoint(request, client, url):
    return url if request.param == "HTTP" else client.endpoint


@pytest.mark.parametrize(
    "flags", ["", "--concurrency 3 --prompts text", "--rate 200 --prompts chat", "--no-stream --prompts chat"]
)
def test_every_request_runs_to_its_forced_length(loadgen, endpoint, flags):
    status, stats, _ = loadgen(endpoint, "fixed:20,7", 25, *flags.split())
    assert (status, stats["completed"], stats["failed"], stats["within_bound"], stats["wrong_length"]) == (
        0,
        25,
        0,
        1,
        0,
    )
    assert stats["output_tokens_per_s"] == pytest.approx(7 * stats["goodput_rps"])
    assert 0 < stats["latency_p50_s"] <= stats["latency_p90_s"] <= stats["latency_p99_s"]
    assert stats["ttft_p50_s"] is None if "--no-stream" in flags else 0 < stats["ttft_p50_s"] < stats["latency_p50_s"]


@pytest.mark.parametrize("flags", ["--concurrency 2", "--rate 500 --no-stream", "--prompts chat", "--prompts text"])
def test_a_conversation_sends_its_earlier_turns_again_and_each_run_starts_cold(loadgen, url, flags):
    first, second = (loadgen(url, "fixed:40,30", 7, "--turns", 3, *flags.split())[1] for _ in range(2))
    assert (first["completed"], first["later_turns_ttft_p50_s"] is None) == (7, "--no-stream" in flags)
    assert first["cache_hit_rate"] == second["cache_hit_rate"] > 0.3
    if "--prompts" not in flags:
        assert first["cache_hit_rate"] == 2 * (64 + 128) / (2 * (40 + 110 + 180) + 40)


def test_prompts_share_what_the_workloads_hash_ids_say(loadgen, endpoint, tmp_path):
    rows = [{"input_length": 100, "output_length": 2, "hash_ids": ids} for ids in ([0, 1], [0, 2], [3, 2], [0, 1])]
    (tmp_path / "trace.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert loadgen(endpoint, tmp_path / "trace.jsonl", 8, "--concurrency", 1)[1]["cache_hit_rate"] == (64 + 96) / 400


def test_refused_requests_are_counted_and_explained(loadgen, endpoint):
    status, stats, errors = loadgen(endpoint, "fixed:5000,1", 3)
    assert (status, stats["failed"], "context is 4096" in errors) == (1, 3, True)


def test_a_missing_server_is_one_clear_line(loadgen, sockets):
    status, _, errors = loadgen(sockets / "none", "S", 3)
    assert (status, errors.count("\n"), "no server" in errors) == (1, 1, True)


def test_a_sweep_has_a_point_for_each_pace_and_a_plot(loadgen, url, tmp_path):
    flags = ["--concurrency", "1,4", "--ttft", "1e-9", "--plot", tmp_path / "plot.svg"]
    points = loadgen(url, "fixed:5,3", 4, *flags)[1]["points"]
    figures = [(point["concurrency"], point["within_bound"], point["goodput_rps"]) for point in points]
    assert figures == [(1, 1, 0), (4, 1, 0)]
    assert "4 at once" in (tmp_path / "plot.svg").read_text()


def test_a_trace_is_sent_at_its_own_times(loadgen, url, tmp_path):
    (tmp_path / "trace.csv").write_text("arrived_at,input_tokens,output_tokens\n7.0,3,1\n7.1,4,2\n7.4,5,6")
    stats = loadgen(url, tmp_path / "trace.csv", 3, "--rate", "trace")[1]
    assert (stats["rate_rps"], stats["throughput_rps"] <= 3 / 0.39) == (pytest.approx(5), True)
    assert stats["output_tokens_per_s"] == pytest.approx(3 * stats["throughput_rps"])
    assert loadgen(url, "S", 3, "--rate", "trace")[0] == 2


def test_arrivals_are_a_scaled_trace_that_repeats_or_poisson():
    trace = Workload("trace", np.ones(3, int), np.ones(3, int), arrivals_s=np.array([0, 1.0, 4]))
    assert arrivals_s(trace, 5, 1, 0) == [0, 0.5, 2, 3, 3.5]
    gaps_s = np.diff(arrivals_s(named_workload("S"), 20_000, 4, 0))
    assert (gaps_s.mean(), gaps_s.std()) == pytest.approx((0.25, 0.25), rel=0.03)


class StallingTarget:
    """A target whose first request blocks the load generator's event loop."""

    vocabulary = 9
    bound_s = None
    stall_s = 0.2
    open = 0
    max_open = 0

    async def send(self, prompt, output, history):
        time.sleep(self.stall_s)
        self.stall_s = 0
        self.open += 1
        self.max_open = max(self.max_open, self.open)
        await asyncio.sleep(0.01)
        self.open -= 1
        return Reply(output, None)


async def test_an_open_loop_counts_from_the_scheduled_arrival_and_a_closed_loop_keeps_its_concurrency():
    load = LoadRun(StallingTarget(), named_workload("S"), 20, Pace(rate_rps=1000), Bounds())
    await load.run()
    assert min(request.latency_s for request in load.completed) > 0.15 < load.stats()["send_lag_s"]
    await LoadRun(target := StallingTarget(), named_workload("S"), 20, Pace(3), Bounds()).run()
    assert target.max_open == 3


async def test_short_truncated_and_malformed_answers_are_reported(tmp_path):
    def event(**choice):
        return f"data:{json.dumps({'choices': [choice]})}\r\n\r\n"

    short = ": ping\n\n" + event(text="a") + event(text="b", finish_reason="stop")
    bodies = [short, event(text="a"), "data: [1]\n\n", 'data: {"error": {"message": "full"}}\n\n']

    async def answer(request):
        assert (request.headers["Authorization"], (await request.json())["model"]) == ("Bearer key", "theirs")
        return web.Response(text=bodies.pop(0))

    (app := web.Application()).router.add_post("/v3/completions", answer)
    (tmp_path / "key").write_text("key")
    async with (
        FakeServer(app) as server,
        open_target(str(server.make_url("/v3")), api_key_file=tmp_path / "key", model="theirs") as target,
    ):
        await (load := LoadRun(target, named_workload("fixed:3,9"), 4, Pace(1), Bounds())).run()
    assert ([request.tokens for request in load.completed], load.stats()["wrong_length"]) == ([2], 1)
    assert all(cause in error for cause, error in zip(["ended before", "shape", "full"], load.errors, strict=True))


async def test_http_rejections_are_counted_together_by_status_or_error_type():
    def error(message, kind):
        return {"error": {"message": message, "type": kind}}

    responses = [
        web.json_response(error("wait 1 s", "rate_limit_error"), status=429),
        web.Response(text="wait 2 s", status=429),
        web.Response(text=f"data: {json.dumps(error('wait 3 s', 'rate_limit_error'))}\n\n"),
        web.json_response(error("broken; try again", "server_error"), status=500),
    ]

    async def answer(request):
        return responses.pop(0)

    app = web.Application()
    app.router.add_post("/v1/completions", answer)
    async with FakeServer(app) as server, open_target(str(server.make_url("/v1")), model="theirs") as target:
        load = LoadRun(target, named_workload("fixed:3,9"), 4, Pace(1), Bounds())
        await load.run()
    assert load.errors == {"status 429: wait 1 s": 3, "status 500: broken; try again": 1}


async def test_zeromq_rejections_are_counted_together_by_type(client, monkeypatch):
    errors = [xgpt.Overloaded("wait 1 s"), xgpt.Overloaded("wait 2 s"), xgpt.Unavailable("gone")]

    async def generate(self, **fields):
        raise errors.pop(0)

    monkeypatch.setattr(xgpt.AsyncClient, "generate", generate)
    async with open_target(client.endpoint, stream=False) as target:
        load = LoadRun(target, named_workload("fixed:3,9"), 3, Pace(1), Bounds())
        await load.run()
    assert load.errors == {"wait 1 s": 2, "gone": 1}
