"""Fits chosen constants of a device sheet to measured timings.

A constant is named by its section and its field, as in "compute.flops".
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from xgpt.planning.costs.sheet import MAX_KNEE, Sheet

# Each kind of timing has a total weight of 1, however many points it has. Whole batches weigh as much as the three
# kinds of their parts together.
_KIND_WEIGHTS = {"whole batches": 3}
_OUTLIER_ERROR = 0.1  # above about this relative error, a point's loss grows linearly instead of quadratically

DENSE_CONSTANTS = [
    "compute.flops",
    "compute.weight_bytes_per_s",
    "compute.knee",
    "compute.elementwise_bytes_per_s",
    "compute.kernel_s",
]
ATTENTION_CONSTANTS = ["compute.attention_s", "compute.attention_flops", "compute.kv_bytes_per_s"]


class TimingSeries(NamedTuple):
    """Holds measured times of one kind, and a function that predicts the same times from a device sheet."""

    kind: str  # such as "dense layers" or "links"
    model: str | None  # the model that was timed; None if the times belong to no model that a fit could leave out
    measured_s: Sequence[float]
    predict: Callable[[Sheet], Sequence[float]]


def get_constant(sheet: Sheet, name: str) -> float:
    section, field = name.split(".")
    return float(getattr(getattr(sheet, section), field))


def with_constants(sheet: Sheet, values: dict[str, float]) -> Sheet:
    """Returns a copy of the sheet in which the named constants are replaced."""
    for name, value in values.items():
        section, field = name.split(".")
        changed_section = getattr(sheet, section).model_copy(update={field: float(value)})
        sheet = sheet.model_copy(update={section: changed_section})
    return sheet


def relative_errors(sheet: Sheet, series: TimingSeries) -> Any:
    """Returns an array with the relative error of each of the sheet's predictions."""
    return np.array(series.predict(sheet)) / series.measured_s - 1


def fit(
    start: Sheet, names: Sequence[str], data: Sequence[TimingSeries], max_factor: float = 100, *, is_rough: bool = False
) -> Sheet:
    """Returns `start` with the named constants fitted to the data, by robust least squares on logarithms.

    No constant moves from its starting value by more than the factor `max_factor`. A simulation `is_rough`: a small
    change may reorder its events. Its slopes are therefore taken over steps of a tenth.
    """
    start_values = np.array([get_constant(start, name) for name in names])
    point_kinds = [series.kind for series in data for _ in series.measured_s]
    points_per_kind = Counter(point_kinds)
    weights = np.array([_KIND_WEIGHTS.get(kind, 1) / points_per_kind[kind] for kind in point_kinds])

    def sheet_at(log_factors: Any) -> Sheet:
        return with_constants(start, dict(zip(names, start_values * np.exp(log_factors), strict=True)))

    def residuals(log_factors: Any) -> Any:
        sheet = sheet_at(log_factors)
        log_errors = np.log1p(np.concatenate([relative_errors(sheet, series) for series in data]))
        return log_errors * np.sqrt(weights / np.hypot(1, log_errors / _OUTLIER_ERROR))

    def factor_range(name: str) -> tuple[float, float]:
        if name == "compute.knee":  # the only constant whose limits in a sheet are near its usual values
            return max(1 / max_factor, 1 / start.compute.knee), min(max_factor, MAX_KNEE / start.compute.knee)
        return 1 / max_factor, max_factor

    lower, upper = np.log([factor_range(name) for name in names]).T

    def wide_slopes(log_factors: Any) -> Any:
        steps = 0.05 * np.eye(len(names))
        return np.array([residuals(log_factors + step) - residuals(log_factors - step) for step in steps]).T / 0.1

    slopes: Any = wide_slopes if is_rough else "2-point"
    solution = least_squares(residuals, np.zeros(len(names)), slopes, bounds=(lower, upper), ftol=1e-5)
    return sheet_at(solution.x)
