import importlib

import numpy as np
import pytest

from tests.support import ROOT, SHARED
from xgpt.checkpoints.presets import open_preset
from xgpt.planning.costs.roofline import SheetCosts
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
    sheets = tool("calibration.sheets")
    truth = read_cluster("h100-80gb")
    spec = open_preset("opt-13b").spec

    def predict(sheet):
        costs_by_degree = [SheetCosts(sheet, spec, degree) for degree in (1, 8)]
        return [costs.dense_s(2**power) for costs in costs_by_degree for power in range(13)]

    series = tool("calibration.gpu_timings").TimingSeries("layers", None, predict(truth), predict)
    fitted = tool("calibration.fitting").fit(sheets.START_SHEET, sheets.DENSE_CONSTANTS, [series])
    for name in sheets.DENSE_CONSTANTS:
        field = name.removeprefix("compute.")
        assert getattr(fitted.compute, field) == pytest.approx(getattr(truth.compute, field), rel=0.01)


def test_the_shipped_sheet_predicts_fastertransformers_table(tool, timings):
    sheet = read_cluster("a100-80gb")
    batches_by_model = tool("calibration.gpu_timings").read_batches(timings)
    batches = [batch for model_batches in batches_by_model.values() for batch in model_batches]
    errors = np.abs([batch.planned_s(sheet) / batch.measured_s - 1 for batch in batches])
    assert len(errors) == 177 and np.median(errors) <= 0.06 and np.percentile(errors, 90) <= 0.15


def test_the_papers_schedules_beat_its_baseline(tool):
    setup = tool("reproduction.scenario")
    scenario = setup.Scenario("opt-13b", "a40:4", "S")
    bound_s = scenario.bounds_s[0]
    baseline, best = scenario.baseline(bound_s), scenario.best_of(setup.PAPER_POLICIES, bound_s)
    assert max(baseline.predicted.latency_s, best.predicted.latency_s) <= bound_s
    assert best.predicted.throughput_rps > baseline.predicted.throughput_rps
