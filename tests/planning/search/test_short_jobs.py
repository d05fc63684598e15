"""The search for a short job, on a measured profile of SmolLM2-135M, whose costs are less smooth than a roofline's."""

from dataclasses import replace
from pathlib import Path

import pytest

from tests.planning.problems import problem
from xgpt.planning.costs.model import profiled_costs
from xgpt.planning.costs.profile import Profile
from xgpt.planning.search.planner import plan
from xgpt.planning.workloads.reading import named_workload
from xgpt.planning.workloads.workload import Workload


@pytest.mark.parametrize("bound_s", [3.5, 4.2])
def test_a_free_search_is_as_good_as_one_that_is_pinned_to_rra(bound_s):
    profile = Profile.model_validate_json(Path(__file__).with_name("zen5_profile.json").read_text())
    lengths = named_workload("T", 32)
    job = Workload("job", lengths.inputs, lengths.outputs, endless=False)

    def planned_rps(**pins):
        pinned = problem(bound_s=bound_s, headroom=1.1, **pins)
        return plan(replace(pinned, costs=profiled_costs(profile.splits), workload=job)).best.predicted.throughput_rps

    assert planned_rps() >= planned_rps(policy="rra")
