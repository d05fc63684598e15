import importlib

import numpy as np
import pytest

from tests.support import ROOT, SHARED
from xgpt.planning.costs.sheet import read_cluster


@pytest.fixture
def tool(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    return importlib.import_module


@pytest.fixture
def timings():
    if not SHARED.exists():
        pytest.skip("the public timings are not part of the repository")
    return SHARED / "data/gpu"


def test_the_fit_finds_the_constants_behind_made_up_timings(tool):
    calibrate, truth = tool("calibrate"), read_cluster("h100-80gb")
    spec = calibrate.open_preset("opt-13b").spec

    def predict(sheet):
        costs = [tool("calibration.gpu_timings").SheetCosts(sheet, spec, degree) for degree in (1, 8)]
        return [one.dense_s(2**power) for one in costs for power in range(13)]

    fitted = calibrate.fit(
        calibrate.START, calibrate.DENSE, [calibrate.Series("layers", None, predict(truth), predict)]
    )
    for name in calibrate.DENSE:
        field = name.removeprefix("compute.")
        assert getattr(fitted.compute, field) == pytest.approx(getattr(truth.compute, field), rel=0.01)


def test_the_shipped_sheet_predicts_fastertransformers_table(tool, timings):
    sheet, batches = read_cluster("a100-80gb"), tool("calibration.gpu_timings").batches(timings)
    errors = np.abs([one.planned_s(sheet) / one.measured_s - 1 for own in batches.values() for one in own])
    assert len(errors) == 177 and np.median(errors) <= 0.06 and np.percentile(errors, 90) <= 0.15


def test_the_papers_schedules_gain_on_its_baseline(tool):
    setup = tool("reproduction.setup")
    scenario = setup.Scenario("opt-13b", "a40:4", "S")
    bound_s = scenario.bounds_s[0]
    baseline, best = scenario.baseline(bound_s), scenario.best_of(setup.PAPER_POLICIES, bound_s)
    assert max(baseline.predicted.latency_s, best.predicted.latency_s) <= bound_s
    assert best.predicted.throughput_rps > baseline.predicted.throughput_rps
