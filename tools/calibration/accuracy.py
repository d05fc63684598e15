"""Prints the errors of the fitted sheets for each model, both with that model in the fit and with it left out."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calibration import gpu_timings as timings
from calibration.fitting import fit, relative_errors
from calibration.gpu_timings import TimingSeries
from calibration.sheets import DENSE_CONSTANTS, START_SHEET, fit_a100, read_a100_data
from xgpt.cli.tables import print_table
from xgpt.planning.costs.sheet import Sheet

_ERROR_COLUMNS = ("median", "p90", "left out: median", "p90")


def _error_cells(errors: Any) -> list[str]:
    """Returns the median and the 90th percentile of the absolute errors."""
    return [f"{np.percentile(np.abs(errors), percent):.1%}" for percent in (50, 90)]


def _without_model(data: Sequence[TimingSeries], model: str | None) -> list[TimingSeries]:
    return [series for series in data if series.model != model]


def _fit_a100_without(model: str | None, a100: Sheet, a100_data: Sequence[TimingSeries]) -> Sheet:
    """Fits the A100 from the start, without one model's timings. The network depends on no model, and is kept."""
    start = START_SHEET.model_copy(update={"between": a100.between})
    return fit_a100(start, _without_model(a100_data, model))


def _print_batch_errors(folder: Path, a100: Sheet, a100_data: Sequence[TimingSeries]) -> None:
    errors = {}
    left_out_errors = {}
    for model, batches in timings.read_batches(folder).items():
        left_out_sheet = _fit_a100_without(model, a100, a100_data)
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


def _print_layer_errors(folder: Path, sheets: dict[str, Sheet], a100_data: Sequence[TimingSeries]) -> None:
    rows = []
    for name, gpu in (("a100-80gb", "a100"), ("a40", "a40"), ("h100-80gb", "h100")):
        sheet = sheets[name]
        dense_data = timings.read_dense(folder, gpu)
        for series in dense_data:
            if gpu == "a100":
                left_out_sheet = _fit_a100_without(series.model, sheet, a100_data)
            else:
                left_out_sheet = fit(sheet, DENSE_CONSTANTS, _without_model(dense_data, series.model))
            errors = relative_errors(sheet, series)
            left_out_errors = relative_errors(left_out_sheet, series)
            rows.append((sheet.name, series.model, *_error_cells(errors), *_error_cells(left_out_errors)))
    print("Vidur's measured layers, at degrees 1 to 8 and 1 to 4,096 tokens")
    print_table(rows, ("device", "model", *_ERROR_COLUMNS))


def print_accuracy(folder: Path, sheets: dict[str, Sheet]) -> None:
    """Prints the errors on FasterTransformer's whole batches, and then those on Vidur's dense layers."""
    a100_data = read_a100_data(folder)
    _print_batch_errors(folder, sheets["a100-80gb"], a100_data)
    _print_layer_errors(folder, sheets, a100_data)
