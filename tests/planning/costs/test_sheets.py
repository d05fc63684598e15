"""What a sheet says of its engine, and the prices of 8-bit weights, an FP8 KV cache and divided experts."""

import itertools
import random

import pytest

from tests.planning.problems import write_config
from tests.support import make_schedule
from xgpt.batching.load import StepLoad
from xgpt.checkpoints.presets import open_preset
from xgpt.core.device import GPU
from xgpt.core.settings import Settings
from xgpt.planning.costs.own_sheet import sheet_of
from xgpt.planning.costs.profile import Profile, Times
from xgpt.planning.costs.roofline import SheetCosts
from xgpt.planning.costs.sheet import format_sheet, read_cluster
from xgpt.planning.search.planner import plan
from xgpt.planning.simulation.replay import Replay
from xgpt.planning.workloads.arrivals import Arrival
from xgpt.serving.deployment.cluster import Cluster

MEASURED = ["a100-80gb", "a40", "h100-80gb", "rtx4090", "rtxpro6000"]
ESTIMATED = ["h200", "b200", "l40s", "l4", "a10g", "mi300x"]
ONE_ROW = StepLoad(1, 1, 1, 100)
LONG_ROWS = StepLoad(64, 64, 64, 64 * 8000)
PROMPTS = StepLoad(8, 8, 0, 0, 2048, 8 * 256 * 128)
ONE_STAGE = make_schedule((32,))


@pytest.fixture
def cluster(tmp_path):
    def make(devices, config=None, **settings):
        model = write_config(tmp_path, **config or {})
        return Cluster(Settings(model=str(model), cluster=devices, **{"workload": "S"} | settings))

    return make


def layer_s(target, load):
    return target.costs()[target.devices][1].layer_s(load)


@pytest.mark.parametrize("name", MEASURED + ESTIMATED)
def test_a_shipped_sheet_states_its_basis_and_survives_being_written(tmp_path, name):
    sheet = read_cluster(name.upper())
    assert sheet.basis == ("measured" if name in MEASURED else "estimated")
    (path := tmp_path / "copy.toml").write_text(format_sheet(sheet, ["A copy."]))
    assert read_cluster(str(path)) == sheet


def test_a_changed_copy_of_a_measured_sheet_counts_as_estimated(tmp_path):
    (path := tmp_path / "own.toml").write_text('like = "rtx4090"\n[compute]\nflops = 1e14\n')
    assert read_cluster(str(path)).provenance == "an estimated sheet that assumes vLLM 0.19"


def test_the_pages_are_those_of_the_engine_that_is_assumed(cluster):
    assert cluster("h100:1").memory.page_tokens == 16
    assert cluster("a100:1").memory.page_tokens == 32
    assert cluster("a100:1", emit="vllm").memory.page_tokens == 16


def test_fp8_weights_halve_the_reading_everywhere_and_the_arithmetic_only_with_fp8_units(cluster):
    for devices, has_units in (("h100:1", True), ("a100:1", False)):
        plain, fp8 = cluster(devices), cluster(devices, quantization="fp8")
        assert 0.5 < layer_s(fp8, ONE_ROW) / layer_s(plain, ONE_ROW) < 0.8
        assert (layer_s(fp8, PROMPTS) < 0.75 * layer_s(plain, PROMPTS)) == has_units
        assert fp8.memory.pool(ONE_STAGE).pages > plain.memory.pool(ONE_STAGE).pages


def test_four_bit_weights_are_read_faster_and_multiplied_no_faster(cluster):
    scheme = {"quant_method": "awq", "bits": 4, "group_size": 128, "zero_point": True, "version": "gemm"}
    plain = cluster("h100:1")
    for small in (cluster("h100:1", quantization="int4"), cluster("h100:1", {"quantization_config": scheme})):
        assert layer_s(small, ONE_ROW) < 0.5 * layer_s(plain, ONE_ROW)
        assert layer_s(small, PROMPTS) > 0.9 * layer_s(plain, PROMPTS)


def test_an_fp8_kv_cache_holds_twice_the_tokens_and_is_read_sooner(cluster):
    plain, fp8 = cluster("l40s:1"), cluster("l40s:1", kv_cache_dtype="fp8")
    assert fp8.memory.pool(ONE_STAGE).pages == pytest.approx(2 * plain.memory.pool(ONE_STAGE).pages, rel=0.01)
    assert 0.5 < layer_s(fp8, LONG_ROWS) / layer_s(plain, LONG_ROWS) < 0.65


def test_replicas_that_divide_the_experts_have_more_room_for_kv(cluster):
    mixture = {"model_type": "mixtral", "num_local_experts": 4, "num_experts_per_tok": 2}
    whole, divided = (cluster("h100:2", mixture, replicas=2, enable_expert_parallel=flag) for flag in (False, True))
    assert divided.memory.pool(ONE_STAGE).pages > 1.5 * whole.memory.pool(ONE_STAGE).pages


@pytest.mark.parametrize("seed", range(4))
def test_skipping_ahead_changes_nothing_for_an_engine_that_plans_ahead(cluster, seed):
    rng = random.Random(seed)
    times_s = itertools.accumulate(rng.expovariate(4) for _ in range(60))
    arrivals = [Arrival(rng.randint(10, 900), rng.randint(1, 200), time_s) for time_s in times_s]
    schedule = make_schedule((32,), policy="chunked", decode_batch=16, step_tokens=512)
    problem = cluster("rtx4090:1").problem()
    assert problem.timing(schedule).plans_ahead

    def ends_s(skips):
        replay = Replay(schedule, problem.memory.pool(schedule), problem.timing(schedule), iter(arrivals), skips=skips)
        return [request.ended_s for request in sorted(replay, key=lambda request: request.index)]

    assert ends_s(True) == pytest.approx(ends_s(False), rel=0.002)


@pytest.mark.parametrize(("devices", "latency"), [("l4:2", 6), ("h100:2", 0.5), ("a40:3", "inf")])
def test_the_search_on_a_sheet_finds_what_exhaustive_search_does(cluster, devices, latency):
    problem = cluster(devices, workload="fixed:200,24", latency=latency, draft_tokens=0).problem()
    searched, exhaustive = plan(problem), plan(problem, exhaustive=True)
    assert searched.best.predicted.throughput_rps >= 0.99 * exhaustive.best.predicted.throughput_rps
    assert searched.evaluated < exhaustive.evaluated / 4


def test_a_sheet_that_is_fitted_to_a_profile_predicts_another_model(cluster):
    truth = read_cluster("l40s")
    spec = cluster("l40s:1").memory.spec
    costs = SheetCosts(truth, spec, 1)
    sizes = [2**power for power in range(12)]
    shapes = [(count, length) for count in (1, 4, 16) for length in (64, 512, 2048)]
    times = Times.model_construct(
        dense_s={size: costs.dense_s(size) for size in sizes},
        output_s={size: costs.output_s(size) for size in sizes[:8]},
        turn_s={size: costs.turn_s(size) for size in sizes[:8]},
        encode_attention_s=[
            (count, length, costs.attention_s(StepLoad(count, 0, 0, 0, count * length, count * length**2 / 2)))
            for count, length in shapes
        ],
        decode_attention_s=[
            (count, length, costs.attention_s(StepLoad(count, 0, count, count * length))) for count, length in shapes
        ],
        sum_s={},
        transfer_s={},
    )
    gpu = GPU(index=0, name="NVIDIA L40S", capability=(8, 9), total_bytes=truth.memory, free_bytes=truth.memory)
    fitted = sheet_of(Profile.model_construct(splits={1: {1: times}}), spec, (gpu,), "xgpt")
    other = open_preset("opt-13b").spec
    for load in (ONE_ROW, LONG_ROWS, PROMPTS):
        expected_s = SheetCosts(truth, other, 1).layer_s(load)
        assert SheetCosts(fitted, other, 1).layer_s(load) == pytest.approx(expected_s, rel=0.1)
    assert (fitted.name, fitted.basis) == ("L40S", "measured")
