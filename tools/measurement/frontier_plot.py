"""Plots measured throughput against latency."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter


class FrontierPoint(NamedTuple):
    """One measurement on a curve."""

    latency_s: float  # the 99th percentile
    throughput_rps: float
    label: str = ""  # written beside the point


def draw_frontier(axes: Axes, curves: Mapping[str, Sequence[FrontierPoint]], bounds_s: Sequence[float] = ()) -> None:
    """Draws each named curve, and a dashed line at each finite latency bound. The latency axis is logarithmic."""
    for name, points in curves.items():
        latencies_s = [point.latency_s for point in points]
        throughputs_rps = [point.throughput_rps for point in points]
        axes.plot(latencies_s, throughputs_rps, "o-", markersize=4, label=name)
        for point in points:
            position = (point.latency_s, point.throughput_rps)
            axes.annotate(point.label, position, (4, -10), textcoords="offset points", fontsize=7, color="#555555")
    for index, bound_s in enumerate(filter(math.isfinite, bounds_s)):
        axes.axvline(bound_s, color="black", linestyle="--", linewidth=1, label="bound" if index == 0 else None)
    axes.set(xlabel="99th-percentile latency, s", ylabel="requests/s, measured", ylim=(0, None), xscale="log")
    left_s, right_s = axes.get_xlim()
    ticks_per_decade = (1, 2, 5) if right_s / left_s > 8 else range(1, 10)
    axes.xaxis.set_major_locator(LogLocator(subs=ticks_per_decade))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
