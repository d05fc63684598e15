"""Plans for several machines, from made-up profiles."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.planning.problems import problem
from tests.support import make_layout
from xgpt.core.device import MeasuredLink
from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import place
from xgpt.core.settings import Pins, Settings
from xgpt.planning.costs.network import Machine, network_costs
from xgpt.planning.costs.profile import Profile, Times
from xgpt.planning.costs.topology import SpreadMemory
from xgpt.planning.online.server_stats import PlannerConfig
from xgpt.planning.search.planner import plan
from xgpt.planning.search.shapes import shapes

FAST, SLOW, GIB = MeasuredLink(latency_s=5e-5, bytes_per_s=1e9), MeasuredLink(latency_s=5e-5, bytes_per_s=3e4), 2**30
SPEC = problem().memory.spec


def machines(paces, link):
    """Returns a machine for each pace, which multiplies its times. `link` joins every two machines."""

    def machine(index, pace):
        def line(fixed_s, token_s):
            return {size: pace * (fixed_s + token_s * size) for size in (1, 512)}

        grid, head = [(1, 64, 1e-5), (8, 512, 1e-4)], {1: 1e-3, 32: 1e-3}
        tables = {"dense_s": line(3e-4, 4e-5), "output_s": line(1e-3, 1e-4), "handover_s": line(1e-6, 1e-7)}
        times = Times(**tables, encode_attention_s=grid, decode_attention_s=grid, turn_s=head)
        profile = Profile(model=SPEC.shape, dtype="float16", device="", kernels="", splits={1: {1: times}})
        links = {str(other): FAST if other == index else link for other in range(len(paces))}
        return Machine(host=str(index), profile=profile, head_s=1e-4, links=links)

    return [machine(index, pace) for index, pace in enumerate(paces)]


def memory(homes=(0, 1), rooms=None):
    rooms = rooms or (GIB,) * len(homes)
    return SpreadMemory(SPEC, "float16", 32, sum(rooms), homes=tuple(homes), rooms=rooms, on_gpus=False)


def best(link=FAST, paces=(1, 1), rooms=None, **pins):
    spread = memory(rooms=rooms)
    case = problem("fixed:4,200", decode_batch=32, **pins)
    return plan(replace(case, memory=spread, costs=network_costs(machines(paces, link), spread))).best


def test_a_slow_link_leads_to_a_layout_that_sends_less():
    """A pipeline sends 204 tokens' activations, 49 kB. WAA sends 4 tokens' KV, 12 kB, and replicas nothing."""
    assert len(best(stages=2).schedule.stages) == 2
    slowed = best(SLOW, stages=2)
    assert slowed.schedule.encoder_stages
    assert slowed.predicted.throughput_rps < SLOW.bytes_per_s / (4 * 30 * 96)
    assert best(SLOW).schedule.replicas == 2


def test_a_slower_machine_gets_fewer_layers_and_a_far_slower_one_none():
    first, second = best(paces=(1, 3), stages=2, policy="rra").schedule.stages
    assert first.layers in (23, 24, 25) and second.layers == 30 - first.layers
    assert best(SLOW, paces=(1, 30)).schedule.workers == 1


def test_layers_go_where_the_memory_is():
    last_stage_bytes = memory()._device_fixed_bytes(place(SPEC, make_layout((29, 1)))[1])
    rooms = (300 * last_stage_bytes, last_stage_bytes + 2**17)
    assert best(rooms=rooms, stages=2, policy="rra").schedule.stages[1].layers == 1
    with pytest.raises(InvalidRequest, match="too large"):
        memory(rooms=rooms).pool(make_layout((15, 15)))


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.sampled_from([None, "2"]))
def test_no_tensor_parallel_group_spans_machines(sizes, tp):
    spread = memory([home for home, size in enumerate(sizes) for _ in range(size)])
    for shape in shapes(spread, len(spread.homes), Pins(tp=tp)):
        for part in place(SPEC, shape.layout_by_memory(spread)):
            assert spread.homes[part.worker] == spread.homes[part.worker - part.rank]


def test_a_stored_group_across_machines_is_refused():
    assert memory((0, 0, 1)).pool(make_layout([(20, 2), 10])).pages
    with pytest.raises(InvalidRequest, match="span machines"):
        memory((0, 0, 1)).pool(make_layout([10, (20, 2)]))


def test_the_scheduler_daemon_gets_the_machines():
    fields = {"settings": Settings(model="m"), "memory": memory(), "bounds": problem(bound_s=1).bounds, "headroom": 1}
    config = PlannerConfig(**fields, machines=machines((1, 2), SLOW), counts=[2])
    assert PlannerConfig.parse(config.model_dump(mode="json")) == config
    assert (list(config.costs(2)), list(config.costs(1))) == ([2], [1, 2])
