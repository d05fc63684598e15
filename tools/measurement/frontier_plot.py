"""Plots measured throughput against latency."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

# The curves take these places in turn, so that the labels of two close points do not read as one number.
# A place is an offset from the point, and the side of the label that lies there.
_LABEL_PLACES = (((4, -10), "left"), ((-4, 4), "right"), ((5, 2), "left"))


class FrontierPoint(NamedTuple):
    """One measurement on a curve."""

    latency_s: float  # the 99th percentile
    throughput_rps: float
    label: str = ""  # written beside the point


def draw_frontier(axes: Axes, curves: Mapping[str, Sequence[FrontierPoint]], bounds_s: Sequence[float] = ()) -> None:
    """Draws each named curve, and a dashed line at each finite latency bound. The latency axis is logarithmic."""
    for (name, points), (offset, alignment) in zip(curves.items(), cycle(_LABEL_PLACES)):
        latencies_s = [point.latency_s for point in points]
        throughputs_rps = [point.throughput_rps for point in points]
        [line] = axes.plot(latencies_s, throughputs_rps, "o-", markersize=4, label=name)
        for point in points:
            axes.annotate(
                point.label,
                (point.latency_s, point.throughput_rps),
                offset,
                textcoords="offset points",
                horizontalalignment=alignment,
                fontsize=7,
                color=line.get_color(),
            )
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
