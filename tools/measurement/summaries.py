"""Summarizes repeated measurements for a table."""

from collections.abc import Sequence
from statistics import median

from xgpt.core.units import figure


def median_and_range(values: Sequence[float]) -> str:
    """Returns text such as "2.2 (1.7 to 5.6)"."""
    return f"{figure(median(values))} ({figure(min(values))} to {figure(max(values))})"
