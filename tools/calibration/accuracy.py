"""Prints the errors of the fitted sheets: on whole runs, and on models and cards that were left out of the fit."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calibration import gpu_timings as timings
from calibration import vllm_timings
from calibration.cards import CARDS, nearest
from calibration.sheets import (
    BATCHES_FILE,
    MEASURED,
    START_SHEET,
    estimate_from,
    fit_a100_kernels,
    read_a100_data,
    with_fastertransformer,
)
from calibration.vllm_timings import LLAMA, QWEN, MeasuredRun
from xgpt.cli.tables import print_table
from xgpt.planning.costs.engines import under_vllm
from xgpt.planning.costs.fitting import DENSE_CONSTANTS, TimingSeries, fit, relative_errors, with_constants
from xgpt.planning.costs.sheet import Sheet

_VIDUR_NAMES = {"a100-80gb": "a100", "a40": "a40", "h100-80gb": "h100"}
_ERROR_COLUMNS = ("median", "p90", "left out: median", "p90")


def _error_cells(errors: Any) -> list[str]:
    """Returns the median and the 90th percentile of the absolute errors."""
    return [f"{np.percentile(np.abs(errors), percent):.1%}" for percent in (50, 90)]


def _without_model(data: Sequence[TimingSeries], model: str | None) -> list[TimingSeries]:
    return [series for series in data if series.model != model]


def _print_batch_errors(folder: Path, sheets: dict[str, Sheet], other_batches: Path | None) -> None:
    a100 = sheets["a100-80gb"]
    data = read_a100_data(folder)
    errors = {}
    left_out_errors = {}
    for model, batches in timings.read_batches(folder / BATCHES_FILE).items():
        rest = _without_model(data, model)
        kernels = fit_a100_kernels(START_SHEET.model_copy(update={"between": a100.between}), rest)
        left_out_sheet = with_fastertransformer(kernels, folder, rest)
        errors[model] = [batch.planned_s(a100) / batch.measured_s - 1 for batch in batches]
        left_out_errors[model] = [batch.planned_s(left_out_sheet) / batch.measured_s - 1 for batch in batches]
    for errors_by_model in (errors, left_out_errors):
        errors_by_model["all"] = [error for model_errors in errors_by_model.values() for error in model_errors]
    rows = [
        (model, len(errors[model]), *_error_cells(errors[model]), *_error_cells(left_out_errors[model]))
        for model in errors
    ]
    print("FasterTransformer's measured batches against the planner: the size of the error")
    print_table(rows, ("model", "rows", *_ERROR_COLUMNS))
    if other_batches:
        _print_other_batch_errors(other_batches, a100)


def _print_other_batch_errors(path: Path, a100: Sheet) -> None:
    errors = {
        model: [abs(batch.planned_s(a100) / batch.measured_s - 1) for batch in batches]
        for model, batches in timings.read_batches(path).items()
    }
    errors["all"] = [error for model_errors in errors.values() for error in model_errors]
    rows = [(model, len(sizes), *_error_cells(sizes), f"{max(sizes):.1%}") for model, sizes in errors.items()]
    print_table(rows, ("in no fit", "rows", "median", "p90", "worst"))


def _print_layer_errors(folder: Path, sheets: dict[str, Sheet]) -> None:
    rows = []
    for name, gpu in _VIDUR_NAMES.items():
        sheet = sheets[name]
        dense_data = timings.read_dense(folder, gpu)
        for series in dense_data:
            left_out_sheet = fit(sheet, DENSE_CONSTANTS, _without_model(dense_data, series.model))
            errors = relative_errors(sheet, series)
            left_out_errors = relative_errors(left_out_sheet, series)
            rows.append((sheet.name, series.model, *_error_cells(errors), *_error_cells(left_out_errors)))
    print("Vidur's measured layers, at degrees 1 to 8 and 1 to 4,096 tokens")
    print_table(rows, ("device", "model", *_ERROR_COLUMNS))


def _print_run_errors(data: Path, sheets: dict[str, Sheet]) -> None:
    fitted = sheets["rtxpro6000"]
    kernels_alone = with_constants(fitted, {"compute.step_s": 0, "compute.request_s": 0})
    guessed_link = fitted.model_copy(update={"inside": sheets["a40"].inside})
    estimated = estimate_from(nearest(CARDS["rtxpro6000"], set(MEASURED) - {"rtxpro6000"}), "rtxpro6000", sheets)
    llama, qwen = MeasuredRun(data, LLAMA, replicas=1), MeasuredRun(data, QWEN, replicas=2)
    cases = [
        (llama, "as shipped", fitted),
        (llama, "without the host's time", kernels_alone),
        (llama, "estimated", estimated),
        (qwen, "as shipped", fitted),
        (qwen, "with the A40's link", guessed_link),
    ]
    rows = [(run.model, label, *(f"{error:+.1%}" for error in run.errors(sheet))) for run, label, sheet in cases]
    print("vLLM's measured runs on the RTX PRO 6000 against their replay")
    print_table(rows, ("model", "sheet", "throughput", "latency: p50", "p99", "first token: mean", "p50", "p99"))


def _print_estimate_errors(data: Path, sheets: dict[str, Sheet]) -> None:
    """Estimates each measured card from the nearest other one, as the cards without timings are."""
    run = MeasuredRun(data, LLAMA, replicas=1)
    rows = []
    for name in MEASURED:
        donor = nearest(CARDS[name], set(MEASURED) - {name})
        estimated = estimate_from(donor, name, sheets)
        if name in _VIDUR_NAMES:
            layers = timings.read_dense(data / "gpu", _VIDUR_NAMES[name])
        else:
            layers = [vllm_timings.read_dense(data, name)]
        errors = np.concatenate([relative_errors(estimated, series) for series in layers])
        ratio = run.simulated(estimated).throughput_rps / run.simulated(under_vllm(sheets[name])).throughput_rps
        rows.append((CARDS[name].name, CARDS[donor].name, *_error_cells(errors), f"{ratio - 1:+.1%}"))
    print("Each measured card, estimated as if it had no timings")
    print_table(rows, ("card", "from", "measured layers: median", "p90", "replayed throughput, against its own sheet"))


def print_accuracy(data: Path, sheets: dict[str, Sheet], other_batches: Path | None = None) -> None:
    """Prints every table of docs/sheets.md."""
    _print_run_errors(data, sheets)
    _print_estimate_errors(data, sheets)
    _print_batch_errors(data / "gpu", sheets, other_batches)
    _print_layer_errors(data / "gpu", sheets)
