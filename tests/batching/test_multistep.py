"""Multi-step decoding, as the batcher decides it and the simulator runs it."""

import pytest

from tests.support import FixedTiming, make_layout, make_schedule
from xgpt.batching import multistep
from xgpt.batching.batcher import Batcher
from xgpt.core.memory import Pool
from xgpt.planning.simulation.replay import Replay
from xgpt.planning.workloads.arrivals import Arrival


def decoding(step_s=0.001, pages=100, limit=100, **controls):
    """Returns a batcher whose one request has its first token, and that request."""
    batcher = Batcher(make_schedule(**controls), Pool(pages, 4))
    batcher.set_timing(FixedTiming(step_s))
    sequence = batcher.add(2, max_output_tokens=limit)
    [encode] = batcher.poll(0)
    assert encode.iterations == 1
    batcher.complete(encode.id)
    return batcher, sequence


@pytest.mark.parametrize(
    ("case", "iterations"),
    [({}, 8), ({"step_s": 0.025}, 3), ({"step_s": 0.1}, 1), ({"limit": 4}, 3), ({"pages": 2}, 5), ({"pages": 1}, 1)],
)
def test_iterations_are_limited_by_time_by_max_tokens_and_by_free_pages(case, iterations):
    batcher, sequence = decoding(**case)
    [step] = batcher.poll(0)
    assert step.iterations == iterations
    assert 4 * len(sequence.pages) >= sequence.known + iterations - 1


def test_it_does_not_run_past_an_encode_phase_that_is_due():
    batcher, _ = decoding(decode_iterations=5, encode_batch=1, decode_batch=2)
    [first] = batcher.poll(0)
    batcher.complete(first.id)  # the worker stopped after one iteration, and only that one counts
    batcher.add(2)
    batcher.add(2)
    [encode] = batcher.poll(0)
    batcher.complete(encode.id)
    batcher.remove(encode.sequences[0])
    [decode] = batcher.poll(0)
    assert (first.iterations, encode.phase, decode.iterations) == (8, "encode", 4)


def test_only_whole_replicas_on_cpus_under_a_loose_ttft_use_it():
    assert multistep.is_possible(make_layout(replicas=2), has_gpus=False, ttft_s=3)
    assert not multistep.is_possible(make_layout((2, 2)), has_gpus=False, ttft_s=3)
    assert not multistep.is_possible(make_layout(), has_gpus=True, ttft_s=3)
    assert not multistep.is_possible(make_layout(), has_gpus=False, ttft_s=2)


@pytest.mark.parametrize("skips", [False, True])
@pytest.mark.parametrize(("allowed", "started_ms"), [(False, 44), (True, 49)])
def test_in_the_simulator_an_arrival_waits_for_the_multi_step_decode_to_end(allowed, started_ms, skips):
    """Steps take 1 ms. After the encode step, the seventh run of eight iterations would begin at 49 ms."""
    arrivals = iter([Arrival(2, 100, 0.0), Arrival(2, 1, 0.0435)])
    timing = FixedTiming(0.001, allows_multi_step=allowed)
    late, first = Replay(make_schedule(policy="prefill-first"), Pool(100, 4), timing, arrivals, skips=skips)
    assert (late.sequence.started_s, first.ended_s) == pytest.approx((started_ms / 1000, 0.101))
