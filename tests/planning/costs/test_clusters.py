"""Device sheets, their costs, and plans for clusters that a sheet describes."""

import re
from importlib.resources import files

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import make_layout
from xgpt import InvalidRequest, NoSchedule
from xgpt.batching.load import StepLoad
from xgpt.core.layout import place
from xgpt.core.settings import Settings
from xgpt.core.tensors import whole
from xgpt.planning.costs.model import Placement
from xgpt.planning.costs.roofline import SheetCosts
from xgpt.planning.costs.sheet import read_cluster
from xgpt.planning.costs.timing import placements
from xgpt.serving.deployment.cluster import Cluster


def cluster(model="opt-13b", devices="a40:4", workload="S", **settings):
    return Cluster(Settings(model=model, cluster=str(devices), workload=workload, **settings))


@pytest.mark.parametrize("name", ["t5-11b", "opt-13b", "gpt3-39b", "gpt3-101b", "gpt3-175b", "gpt3-341b"])
def test_a_preset_has_the_parameters_that_its_name_says(name):
    memory = cluster(name).memory
    assert memory.weight_bytes(whole(memory.spec)) / 2e9 == pytest.approx(int(name[:-1].split("-")[1]), rel=0.03)


@pytest.mark.parametrize(
    ("name", "flops", "bytes_per_s"),
    [("a40", 150e12, 696e9), ("a100-80gb", 312e12, 2039e9), ("h100-80gb", 989e12, 3350e9)],
)
def test_a_sheet_reaches_most_of_the_makers_peaks_and_never_more(name, flops, bytes_per_s):
    sheet, spec = read_cluster(name), cluster().memory.spec
    costs, weights = SheetCosts(sheet, spec, 1), 12 * spec.hidden**2
    assert 0.6 < 2 * weights / bytes_per_s / costs.layer_s(StepLoad(1, 1, 1, 1)) < 1
    assert 0.6 < 2 * weights * 2048 / flops / costs.layer_s(StepLoad(8, 8, 0, 0, 2048, 8 * 256 * 128)) < 1


@given(st.sampled_from([1, 2, 4, 8]), st.integers(1, 2000), st.integers(1, 2000))
def test_more_work_and_a_slower_link_never_take_less_time(degree, rows, context):
    costs, load = (
        SheetCosts(read_cluster("a40"), cluster().memory.spec, degree),
        StepLoad(rows, rows, rows, rows * context),
    )
    assert costs.layer_s(load) < costs.layer_s(load._replace(rows=rows + 1))
    assert costs.layer_s(load) < costs.layer_s(load._replace(row_pairs=2 * rows * context))
    assert costs.transfer_s(rows) < costs.at(Placement(remote=True)).transfer_s(rows)
    assert degree == 1 or costs.layer_s(load) < costs.at(Placement(machines=2)).layer_s(load)


def test_stages_know_when_they_span_or_cross_machines():
    assert placements(make_layout([(1, 4), (1, 4), (1, 8)]), 8) == [Placement(1, False, True)] * 2 + [
        Placement(1, True, True)
    ]
    assert placements(make_layout([(1, 16)]), 8) == [Placement(2, True, True)]
    assert placements(make_layout([(1, 4)]).model_copy(update={"replicas": 4}), 8) == [Placement()]
    assert placements(make_layout([(1, 3)]).model_copy(update={"replicas": 4}), 8)[0].machines == 2


@pytest.mark.parametrize(("model", "devices"), [("opt-13b", "a40:3"), ("t5-11b", "a40:2"), ("gpt3-175b", "a40:12")])
def test_every_device_holds_its_part_of_every_policys_plan(model, devices):
    target = cluster(model, devices, "fixed:200,12")
    found, memory = target.plan(), target.memory
    for best in filter(None, found.by_policy.values()):
        assert best.schedule.workers <= target.devices
        for part in place(memory.spec, best.schedule):
            assert memory.weight_bytes(part) + memory.kv_bytes(part, best.pool) < target.sheet.memory - 2**30
    assert (found.by_policy["waa-c"] is None) == (model == "gpt3-175b")  # two copies do not fit


def test_the_devices_that_a_rate_needs_suffice_and_one_fewer_does_not():
    settings = {"workload": "fixed:256,16", "rate": 55, "latency": 5, "policy": "rra"}
    sized = cluster(devices="a40", **settings)
    assert sized.plan().best.schedule.workers == sized.needed > 2
    with pytest.raises(NoSchedule, match=f"needs {sized.needed} x A40"):
        cluster(devices=f"a40:{sized.needed - 1}", **settings).plan()
    roomy = cluster(devices="a40:8", **settings)
    assert roomy.plan().best.schedule.workers == 8 > roomy.needed == sized.needed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_sheet_may_change_a_shipped_one(tmp_path, encoding):
    path, a40 = tmp_path / "L40S.toml", read_cluster("A40")
    path.write_text('like = "a40"\r\ndevices = 2\r\nmemory = "24 GB"\r\n[compute]\r\nflops = 250e12\r\n', encoding)
    sheet = read_cluster(str(path))
    assert (sheet.name, sheet.devices, sheet.memory, sheet.inside) == ("L40S", 2, 24 * 10**9, a40.inside)
    assert sheet.compute == a40.compute.model_copy(update={"flops": 250e12})
    assert read_cluster(f"{path}:6").devices == 6


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("\nflops", "\nflop", "flop"),
        ("adapters = 1", "adapters = 0", "between.adapters"),
        ('"45GiB"', '"lots"', "memory"),
        ('"45GiB"', "45", "memory"),
        ("format = 1", "format = 2", "newer xgpt"),
        ("format = 1", 'like = "tpu"', "like must be one of"),
        ("[inside]", "[inside", "not valid TOML"),
    ],
)
def test_a_bad_sheet_is_refused_with_its_cause(tmp_path, old, new, cause):
    (path := tmp_path / "own.toml").write_text(
        (files("xgpt.configs") / "devices/a40.toml").read_text().replace(old, new)
    )
    with pytest.raises(InvalidRequest, match=cause):
        read_cluster(str(path))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"devices": "v100:4"}, "a100-80gb, a10g, a40, b200"),
        ({"devices": "a40"}, "say how many"),
        ({"devices": "a40:0"}, "1 to 1024"),
        ({"model": "gpt3-175b"}, "too large"),
        ({"dtype": "float32"}, "16-bit"),
        ({"tp": "8"}, "no layout"),
        ({"rate": "trace"}, "arrival times"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(settings, cause):
    with pytest.raises(InvalidRequest, match=re.escape(cause)):
        cluster(**settings).plan()


@pytest.mark.parametrize(("pins", "multiple"), [({"replicas": 3}, 3), ({"stages": 3, "tp": "1"}, 3), ({"tp": "4"}, 1)])
def test_sizing_keeps_to_the_pins(pins, multiple):
    sized = cluster(devices="a40", workload="fixed:256,4", rate=40, policy="static", **pins)
    assert sized.plan().best.schedule.workers == sized.needed <= 8
    assert sized.needed % multiple == 0


def test_the_search_goes_on_where_preemptions_bend_the_latency():
    settings = {"devices": "a100-80gb:1", "workload": "fixed:100,1900", "policy": "chunked", "step_tokens": 64}
    assert cluster(**settings, latency=100).plan().best.predicted.latency_s > 85


def test_an_odd_device_is_left_idle_where_it_would_spoil_the_groups():
    eight, nine = (cluster("gpt3-39b", f"a100-80gb:{count}", latency=1.3, policy="rra").plan().best for count in (8, 9))
    assert nine.predicted.throughput_rps >= eight.predicted.throughput_rps


@pytest.mark.parametrize(("typed", "name"), [("h100", "h100-80gb"), ("A100", "a100-80gb"), ("H100 80GB", "h100-80gb")])
def test_a_device_may_be_named_as_people_name_it(typed, name):
    assert read_cluster(f"{typed}:2") == read_cluster(f"{name}:2")
