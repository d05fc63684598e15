"""Throughput against latency, as measured."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter


class FrontierPoint(NamedTuple):
    latency_s: float
    throughput_rps: float
    label: str = ""


def draw(axes: Axes, curves: Mapping[str, Sequence[FrontierPoint]], bounds_s: Sequence[float] = ()) -> None:
    for name, points in curves.items():
        axes.plot([p.latency_s for p in points], [p.throughput_rps for p in points], "o-", markersize=4, label=name)
        for point in points:
            axes.annotate(point.label, point[:2], (4, -10), textcoords="offset points", fontsize=7, color="#555555")
    for place, bound_s in enumerate(filter(math.isfinite, bounds_s)):
        axes.axvline(bound_s, color="black", linestyle="--", linewidth=1, label=None if place else "bound")
    axes.set(xlabel="99th-percentile latency, s", ylabel="requests/s, measured", ylim=(0, None), xscale="log")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low > 8 else range(1, 10)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
