"""A plan's plots, as SVG. None of them holds any text of the user's."""

import io
import math

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from xgpt.core.schedule import CONTROLS
from xgpt.core.stats import percentile
from xgpt.planning.search.frontier import frontiers
from xgpt.planning.search.planner import Plan
from xgpt.planning.search.timeline import spans
from xgpt.planning.simulation.replay import Work

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_PALETTE = ["#0072B2", "#E69F00", "#8C510A", "#009E73", "#777777", "#56B4E9", "#CC79A7", "#D55E00"]
_WORKS: dict[Work, str] = {"encode": "#E69F00", "decode": "#0072B2", "mixed": "#009E73", "hand-over": "#CC79A7"}
_DASHED = ("waa-m", "static-hybrid", "iteration")  # these often lie on top of another
_SHOWN_STEPS = 90  # of one stage


def _svg(figure: Figure, name: str) -> str:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    text = io.StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return "<svg" + text.getvalue().partition("<svg")[2]


def _log_scale(axes: Axes) -> None:
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 2000 else (1,)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def frontier(plan: Plan) -> str:
    figure, bounds = Figure((10, 4.2), layout="constrained"), plan.problem.bounds
    axes, colours = figure.add_subplot(), dict(zip(CONTROLS, _PALETTE, strict=True))
    curves = frontiers(plan)
    right_s = 1.1 * max([plan.best.predicted.latency_s, *(points[-1].latency_s for points in curves.values())])
    for policy, points in curves.items():
        rates, latencies = [point.throughput_rps for point in points], [point.latency_s for point in points]
        style = "--" if policy in _DASHED else "-"
        axes.plot([*latencies, right_s], [*rates, rates[-1]], style, color=colours[policy], label=policy)
        if found := plan.by_policy.get(policy):
            axes.plot(found.predicted.latency_s, found.predicted.capacity_rps, "o", color=colours[policy], mec="white")
    chosen = plan.best.predicted
    axes.plot(chosen.latency_s, chosen.capacity_rps, "*", color="black", markersize=15, mec="white", label="the choice")
    if math.isfinite(bounds.latency_s):
        axes.axvline(bounds.latency_s, color="black", linestyle="--", linewidth=1, label="the bound")
    if bounds.rate_rps:
        axes.axhline(bounds.rate_rps, color="black", linestyle=":", linewidth=1, label="the rate")
    _log_scale(axes)
    axes.set(xlabel="latency, s", ylabel="requests/s", ylim=(0, None))
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    return _svg(figure, "frontier")


def timeline(plan: Plan) -> str:
    """A stretch from the middle, which begins just before a prompt."""
    found, count = [span for span in spans(plan) if not span.replica], len(plan.best.schedule.all_stages)
    middle_s, last = found[len(found) // 2].start_s, [span for span in found if span.stage == count - 1]
    prompt_s = next((span.start_s for span in found if span.load.prompt_tokens and span.start_s >= middle_s), 0)
    first = max(0, min(sum(span.start_s < prompt_s for span in last) - 5, len(last) - _SHOWN_STEPS))
    steps = last[first : first + max(_SHOWN_STEPS, 3 * count)]
    start_s, end_s = steps[0].start_s if first else 0, steps[-1].start_s + steps[-1].busy_s
    shown = [span for span in found if span.start_s < end_s and span.start_s + span.busy_s > start_s]
    figure = Figure((10, min(6, 1.3 + 0.35 * count)), layout="constrained")
    axes = figure.add_subplot()
    for stage, work in {(span.stage, span.work): None for span in shown}:
        bars = [(span.start_s, span.busy_s) for span in shown if (span.stage, span.work) == (stage, work)]
        axes.broken_barh(bars, (stage - 0.4, 0.8), facecolor=_WORKS[work], edgecolor="white", linewidth=0.4)
    axes.set(xlabel="time, s", ylabel="stage", xlim=(start_s, end_s), ylim=(count - 0.5, -0.5))
    axes.set_yticks(range(0, count, -(-count // 16)))
    used = [Patch(color=colour, label=work) for work, colour in _WORKS.items() if any(s.work == work for s in shown)]
    figure.legend(handles=used, loc="outside right upper", frameon=False)
    return _svg(figure, "timeline")


def lengths(plan: Plan) -> str:
    figure, workload = Figure((10, 2.4), layout="constrained"), plan.problem.workload
    for place, (name, values) in enumerate({"input": workload.inputs, "output": workload.outputs}.items(), start=1):
        axes, top = figure.add_subplot(1, 2, place), int(values.max())
        width = -(-top // 40)
        shares = np.full(len(values), 100 / len(values))
        axes.hist(values, (np.arange(0, top + width, width) + 0.5).tolist(), weights=shares, color=_PALETTE[place % 2])
        for label, value, style in (("mean", values.mean(), "--"), ("p99", percentile(values.tolist(), 99), ":")):
            axes.axvline(value, color="black", linestyle=style, linewidth=1, label=f"{label} {value:.0f}")
        axes.set(xlabel=f"{name} tokens", ylabel="% of requests")
        axes.legend(framealpha=0.9, edgecolor="none")
    return _svg(figure, "lengths")
