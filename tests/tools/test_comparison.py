"""Tests the rules of the benchmark against other engines, on fake peers whose speed is a formula."""

import json
import math
from itertools import count

import numpy as np
import pytest
from comparison.limit import PeakRates, minimum_time_s
from comparison.peers import Peer
from comparison.quality import divergence
from comparison.runs import BenchmarkJob, Journal, RunResult
from comparison.sweep import CONCURRENCIES, ConcurrencySweep
from comparison.text_jobs import Questions
from peers import driver

from tests.support import ROOT, tiny_spec
from xgpt import InvalidRequest


class FakeJobRunner:
    """Computes results: a request takes a fixed time, plus some time for each request that is open."""

    def run_peer(self, label, job, setup, timeout_s=math.inf, bound_s=math.inf):
        latency_s = setup.settings["fixed_s"] + setup.settings["per_request_s"] * setup.concurrency
        is_cut = latency_s > bound_s or job.count * latency_s / setup.concurrency > timeout_s
        return RunResult(0 if is_cut else setup.concurrency / latency_s, min(latency_s, bound_s, timeout_s))


def test_each_peer_gets_its_best_concurrency_within_a_bound():
    speeds = {"steady": (4, 0.5), "broad": (5.5, 0.25), "narrow": (1.2, 1.6), "slow": (40, 5)}
    tunings = [
        (Peer(name, name, (), ()), {CONCURRENCIES[-1]: {"fixed_s": fixed_s, "per_request_s": per_request_s}})
        for name, (fixed_s, per_request_s) in speeds.items()
    ]
    sweep = ConcurrencySweep(FakeJobRunner(), BenchmarkJob(ROOT, "T", 32), tunings)
    for anchor in (8, 4):
        cell = sweep.bounded("", anchor)
        for name in ("steady", "broad"):
            fixed_s, per_request_s = speeds[name]
            assert cell.best_runs[name].concurrency == max(
                n for n in CONCURRENCIES if fixed_s + per_request_s * n <= cell.bound_s
            )
        assert (cell.best_peer.concurrency, cell.best_runs["slow"]) == (anchor, None)
    assert (cell.best_peer.peer.name, cell.best_runs["narrow"].concurrency) == ("steady", 3)
    assert sweep.unbounded().best_peer.peer.name == "broad"


def test_the_driver_keeps_its_concurrency_and_gives_up_at_the_bound(monkeypatch):
    class Engine:
        def __init__(self):
            self.open = {}
            self.max_open = 0

        def add(self, request_id, prompt, output_tokens):
            self.open[request_id] = output_tokens

        def step(self):
            self.max_open = max(self.max_open, len(self.open))
            self.open = {n: left - 1 for n, left in self.open.items()}
            return [(n, [self.open.pop(n)]) for n in list(self.open) if not self.open[n]]

        def clear(self):
            self.open = {}

    monkeypatch.setattr(driver, "time", type("Clock", (), {"monotonic": count().__next__}))
    engine, requests = Engine(), [([1], length) for length in (2, 50, 3, 4, 5)]
    assert len(driver.run(engine, requests, 3, math.inf, math.inf)["outputs"]) == 5
    assert engine.max_open == 3
    cut = driver.run(engine, requests, 3, math.inf, 30)
    assert (len(cut["outputs"]), max(cut["latencies_s"]), engine.open) == (4, 30, {})


class EchoEngine:
    """Answers each request in one step, with its own number in every token."""

    def __init__(self):
        self.prompts = {}
        self.open = []

    def add(self, request_id, prompt, output_tokens):
        self.prompts[request_id] = prompt
        self.open.append((request_id, [request_id] * output_tokens))

    def step(self):
        return [self.open.pop(0)]

    def clear(self):
        pass


@pytest.fixture
def questions(real_model, tmp_path):
    categories = ["writing", "roleplay", "math", "coding", "stem", "humanities", "qa", "translation", "math_reasoning"]
    categories += ["summarization", "rag"]
    lines = [
        {"category": category, "turns": [f"{number} {category} " + "word " * (900 if index > 8 else 9)]}
        for index, category in enumerate(categories)
        for number in range(24)
    ]
    (tmp_path / "question.jsonl").write_text("\r\n".join(map(json.dumps, lines)) + "\r\n\r\n", encoding="utf-8-sig")
    return Questions(tmp_path / "question.jsonl", real_model)


def test_no_prompt_comes_twice_and_a_conversation_grows_by_its_answers(questions):
    jobs = questions.jobs(0) + questions.jobs(1)
    prompts = [tuple(prompt) for job in jobs for prompt, _ in job.requests]
    assert len(set(prompts)) == len(prompts) == 60
    conversations, engine = jobs[-1], EchoEngine()
    driver.run(engine, conversations.requests, 2, math.inf, math.inf, conversations.follows)
    first, second, third = (prompt for prompt, _ in conversations.requests[1::2])
    assert engine.prompts[5] == first + [1] * 32 + second + [3] * 32 + third
    assert engine.prompts[0][:700] == first[:700]
    assert [len(text) for text in questions.quality_texts(3, 256)] == [256] * 3


def test_a_file_that_is_not_spec_benchs_is_refused(real_model, tmp_path):
    for text, message in (("[1]", "is not Spec-Bench"), ('{"category": "qa", "turns": ["Why?"]}', "has no questions")):
        (tmp_path / "other.jsonl").write_text(text)
        with pytest.raises(InvalidRequest, match=message):
            Questions(tmp_path / "other.jsonl", real_model)


def test_the_divergence_is_that_of_the_distributions_from_the_reference():
    reference = np.log(np.array([[[0.5, 0.5], [0.5, 0.5]]], np.float32))
    other = np.log(np.array([[[0.25, 0.75], [0.5, 0.5]]], np.float32)) + 7
    found = divergence(np.tile(reference, (2, 1, 1)), np.tile(other, (2, 1, 1)), [[1, 0], [1, 1]])
    assert found == pytest.approx((math.log(4 / 3) / 4, math.log(2 * 1.5) / 2, 0), abs=1e-6)


def test_a_resumed_benchmark_repeats_no_run(tmp_path):
    assert Journal(tmp_path / "runs").get_or_measure("first", lambda: (1.5, 2.0)) == (1.5, 2.0)
    assert Journal(tmp_path / "runs").get_or_measure("first", pytest.fail) == [1.5, 2.0]


def test_the_limit_is_the_longer_of_arithmetic_and_reading():
    spec, weights = tiny_spec(), 4 * (60 * (72 + 24 + 24 + 72 + 300) + 120) + 60 * 259
    assert minimum_time_s(spec, [(1, 1)], PeakRates(1e9, 0, 1), int16=True) == 2 * weights
    attention = 4 * 4 * 72
    assert minimum_time_s(spec, [(1, 1)], PeakRates(1, 2, 1e9), int16=False) == 2 * weights + attention
    assert minimum_time_s(spec, [(1, 1)] * 3, PeakRates(1, 2, 1e9), int16=True) == 3 * (weights + attention)
