import importlib

import numpy as np
import pytest

from tests.support import ROOT, SHARED
from xgpt.checkpoints.presets import open_preset
from xgpt.planning.costs.fitting import DENSE_CONSTANTS, TimingSeries, fit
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

    series = TimingSeries("layers", None, predict(truth), predict)
    fitted = fit(sheets.START_SHEET, DENSE_CONSTANTS, [series])
    for name in DENSE_CONSTANTS:
        field = name.removeprefix("compute.")
        assert getattr(fitted.compute, field) == pytest.approx(getattr(truth.compute, field), rel=0.01)


def test_the_shipped_sheet_predicts_fastertransformers_table(tool, timings):
    sheet = read_cluster("a100-80gb")
    batches_by_model = tool("calibration.gpu_timings").read_batches(timings / "fastertransformer_a100.csv")
    batches = [batch for model_batches in batches_by_model.values() for batch in model_batches]
    errors = np.abs([batch.planned_s(sheet) / batch.measured_s - 1 for batch in batches])
    assert len(errors) == 177 and np.median(errors) <= 0.06 and np.percentile(errors, 90) <= 0.15


@pytest.mark.parametrize("name", ["a100-80gb", "rtx4090", "rtxpro6000", "h100-80gb"])
def test_a_card_estimated_from_itself_keeps_its_constants(tool, name):
    cards = tool("calibration.cards")
    sheet = read_cluster(name)
    estimate = cards.estimated(cards.CARDS[name], cards.CARDS[name], sheet)
    assert estimate.compute.model_dump() == pytest.approx(sheet.compute.model_dump())
    assert (sheet.basis, estimate.basis) == ("measured", "estimated")


def test_no_shipped_sheet_is_faster_than_its_makers_figures(tool):
    for name, card in tool("calibration.cards").CARDS.items():
        compute = read_cluster(name).compute
        assert 0.5 < compute.flops / card.flops <= 1.05, name  # a card may run above its stated clock
        assert 0.5 < compute.weight_bytes_per_s / card.bytes_per_s <= 1, name


def test_the_papers_schedules_beat_its_baseline(tool):
    setup = tool("reproduction.scenario")
    scenario = setup.Scenario("opt-13b", "a40:4", "S")
    bound_s = scenario.bounds_s[0]
    baseline, best = scenario.baseline(bound_s), scenario.best_of(setup.PAPER_POLICIES, bound_s)
    assert max(baseline.predicted.latency_s, best.predicted.latency_s) <= bound_s
    assert best.predicted.throughput_rps > baseline.predicted.throughput_rps
