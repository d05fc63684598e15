"""Draws the plots of a plan as SVG. The page embeds them unescaped, so a user's text is cut down to letters."""

import io
import math
import re
from collections import defaultdict

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import NDArray

from xgpt.core.schedule import CONTROLS
from xgpt.core.stats import percentile
from xgpt.planning.analysis.frontier import frontiers
from xgpt.planning.analysis.timeline import spans
from xgpt.planning.search.planner import Plan
from xgpt.planning.simulation.replay import BusySpan, Work
from xgpt.report.prices import ClusterOffer

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_PALETTE = ["#0072B2", "#E69F00", "#8C510A", "#009E73", "#777777", "#56B4E9", "#CC79A7", "#D55E00"]
_WORK_COLOURS: dict[Work, str] = {"encode": "#E69F00", "decode": "#0072B2", "mixed": "#009E73", "hand-over": "#CC79A7"}
_DASHED_POLICIES = ("waa-m", "static-hybrid", "iteration")  # their curves often lie on top of another policy's
_TIMELINE_STEPS = 90  # the number of the last stage's steps that the timeline shows, unless the pipeline is very deep
_LEAD_IN_STEPS = 5  # the number of those steps that come before the prompt at which the timeline starts
_MAX_STAGE_TICKS = 16
_MAX_HISTOGRAM_BINS = 40


def _to_svg(figure: Figure, name: str) -> str:
    """Returns the figure as an <svg> element. `name` salts the element ids, which must be unique within the page."""
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    document = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(document, format="svg", metadata=no_metadata)
    return "<svg" + document.getvalue().partition("<svg")[2]  # without the XML prolog


def _use_log_x_axis(axes: Axes) -> None:
    """Makes the x axis logarithmic, with plain numbers as labels. A wide range gets ticks only at powers of ten."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 2000 else (1,)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def frontier(plan: Plan) -> str:
    """Plots each policy's throughput against latency, with the chosen schedule, the latency bound and the rate."""
    figure = Figure((10, 4.2), layout="constrained")
    axes = figure.add_subplot()
    _draw_policies(axes, plan)
    chosen = plan.best.predicted
    axes.plot(chosen.latency_s, chosen.capacity_rps, "*", color="black", markersize=15, mec="white", label="the choice")
    bounds = plan.problem.bounds
    if math.isfinite(bounds.latency_s):
        axes.axvline(bounds.latency_s, color="black", linestyle="--", linewidth=1, label="the bound")
    if bounds.rate_rps:
        axes.axhline(bounds.rate_rps, color="black", linestyle=":", linewidth=1, label="the rate")
    _use_log_x_axis(axes)
    axes.set(xlabel="latency, s", ylabel="requests/s", ylim=(0, None))
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    return _to_svg(figure, "frontier")


def _draw_policies(axes: Axes, plan: Plan) -> None:
    """Draws each policy's closed-form estimates as a line, and its best simulated schedule as a dot."""
    colours = dict(zip(CONTROLS, _PALETTE, strict=True))
    curves = frontiers(plan)
    last_latencies_s = [points[-1].latency_s for points in curves.values()]
    right_edge_s = 1.1 * max([plan.best.predicted.latency_s, *last_latencies_s])
    for policy, points in curves.items():
        colour = colours[policy]
        # Each line continues level to the right edge, since a looser bound allows the same schedule.
        latencies_s = [*(point.latency_s for point in points), right_edge_s]
        throughputs_rps = [*(point.throughput_rps for point in points), points[-1].throughput_rps]
        style = "--" if policy in _DASHED_POLICIES else "-"
        axes.plot(latencies_s, throughputs_rps, style, color=colour, label=policy)
        best = plan.by_policy.get(policy)
        if best:
            axes.plot(best.predicted.latency_s, best.predicted.capacity_rps, "o", color=colour, mec="white")


def prices(offers: list[ClusterOffer]) -> str:
    """Plots what a million tokens cost on each cluster that has a plan and a price. Estimated sheets are hatched."""
    priced = [offer for offer in offers if offer.dollars_per_million_tokens]
    figure = Figure((10, 1.2 + 0.4 * len(priced)), layout="constrained")
    axes = figure.add_subplot()
    for row, offer in enumerate(priced):
        dollars = offer.dollars_per_million_tokens or 0
        hatch = "//" if offer.sheet.basis == "estimated" else None
        bars = axes.barh(row, dollars, color=_PALETTE[0] if row else _PALETTE[3], hatch=hatch, edgecolor="white")
        axes.bar_label(bars, [f"{dollars:.3g}"], padding=4)
    labels = [re.sub(r"[^A-Za-z0-9 .-]", " ", f"{offer.label} - {offer.sheet.basis}") for offer in priced]
    axes.set_yticks(range(len(priced)), labels)
    axes.invert_yaxis()
    axes.margins(x=0.08)
    axes.set(xlabel="dollars for a million tokens, input and output together (simulated)")
    return _to_svg(figure, "prices")


def timeline(plan: Plan) -> str:
    """Plots the steps of each stage of the first replica, for a short stretch of the simulation."""
    stage_count = len(plan.best.schedule.all_stages)
    replica_spans = [span for span in spans(plan) if span.replica == 0]
    start_s, end_s = _timeline_window(replica_spans, stage_count)
    bars: dict[tuple[int, Work], list[tuple[float, float]]] = defaultdict(list)
    for span in replica_spans:
        if span.start_s < end_s and span.start_s + span.busy_s > start_s:
            bars[span.stage, span.work].append((span.start_s, span.busy_s))

    figure = Figure((10, min(6, 1.3 + 0.35 * stage_count)), layout="constrained")
    axes = figure.add_subplot()
    for (stage, work), intervals in bars.items():
        axes.broken_barh(intervals, (stage - 0.4, 0.8), facecolor=_WORK_COLOURS[work], edgecolor="white", linewidth=0.4)
    axes.set(xlabel="time, s", ylabel="stage", xlim=(start_s, end_s), ylim=(stage_count - 0.5, -0.5))
    axes.set_yticks(range(0, stage_count, math.ceil(stage_count / _MAX_STAGE_TICKS)))
    shown_work = {work for _, work in bars}
    legend = [Patch(color=colour, label=work) for work, colour in _WORK_COLOURS.items() if work in shown_work]
    figure.legend(handles=legend, loc="outside right upper", frameon=False)
    return _to_svg(figure, "timeline")


def _timeline_window(replica_spans: list[BusySpan], stage_count: int) -> tuple[float, float]:
    """Returns the start and end of the stretch to plot. It starts just before the first prompt in the second half."""
    middle_s = replica_spans[len(replica_spans) // 2].start_s
    prompt_starts_s = (span.start_s for span in replica_spans if span.load.prompt_tokens and span.start_s >= middle_s)
    prompt_start_s = next(prompt_starts_s, 0)
    last_stage_steps = [span for span in replica_spans if span.stage == stage_count - 1]
    steps_before_prompt = sum(step.start_s < prompt_start_s for step in last_stage_steps)
    first_step = max(0, min(steps_before_prompt - _LEAD_IN_STEPS, len(last_stage_steps) - _TIMELINE_STEPS))
    shown_steps = last_stage_steps[first_step : first_step + max(_TIMELINE_STEPS, 3 * stage_count)]
    start_s = shown_steps[0].start_s if first_step else 0
    end_s = shown_steps[-1].start_s + shown_steps[-1].busy_s
    return start_s, end_s


def lengths(plan: Plan) -> str:
    """Plots histograms of the workload's input and output lengths, side by side."""
    workload = plan.problem.workload
    figure = Figure((10, 2.4), layout="constrained")
    _draw_histogram(figure.add_subplot(1, 2, 1), workload.inputs, "input tokens", colour=_PALETTE[1])
    _draw_histogram(figure.add_subplot(1, 2, 2), workload.outputs, "output tokens", colour=_PALETTE[0])
    return _to_svg(figure, "lengths")


def _draw_histogram(axes: Axes, token_counts: NDArray[np.int64], x_label: str, colour: str) -> None:
    longest = int(token_counts.max())
    bin_width = math.ceil(longest / _MAX_HISTOGRAM_BINS)
    bin_edges = np.arange(0, longest + bin_width, bin_width) + 0.5  # no length falls on an edge
    percent_per_request = np.full(len(token_counts), 100 / len(token_counts))
    axes.hist(token_counts, bin_edges.tolist(), weights=percent_per_request, color=colour)
    markers = [("mean", token_counts.mean(), "--"), ("p99", percentile(token_counts.tolist(), 99), ":")]
    for label, value, style in markers:
        axes.axvline(value, color="black", linestyle=style, linewidth=1, label=f"{label} {value:.0f}")
    axes.set(xlabel=x_label, ylabel="% of requests")
    axes.legend(framealpha=0.9, edgecolor="none")
