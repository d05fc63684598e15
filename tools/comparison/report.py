"""Presents the comparison of the engines as Markdown tables and as a plot."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure
from measurement.frontier_plot import FrontierPoint, draw_frontier
from measurement.summaries import median_and_range

from comparison.limit import PeakRates, minimum_time_s
from comparison.sweep import Cell
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.units import figure

SuiteCells = Sequence[tuple[str, Cell]]  # cells, each with the name of its suite


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    rule = ["---"] * len(header)
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, rule, *rows])


def _cell_name(suite: str, cell: Cell) -> str:
    name = f"{suite}, {cell.title}"
    return f"{name} ({cell.bound_s:.3g} s)" if math.isfinite(cell.bound_s) else name


def _xgpt_median_rps(cell: Cell) -> float:
    return median(results.xgpt.throughput_rps for results in cell.rounds)


def _rounds_within_bound(cell: Cell) -> str:
    if not math.isfinite(cell.bound_s):
        return ""
    xgpt_rounds = sum(results.xgpt.latency_s <= cell.bound_s for results in cell.rounds)
    peer_rounds = sum(results.peer.latency_s <= cell.bound_s for results in cell.rounds)
    return f"{xgpt_rounds} / {peer_rounds} of {len(cell.rounds)}"


def rounds_table(cells: SuiteCells) -> str:
    """Returns the table of xgpt against each cell's best peer."""
    rows = []
    for suite, cell in cells:
        assert cell.best_peer
        ratios = [results.xgpt.throughput_rps / results.peer.throughput_rps for results in cell.rounds]
        rows.append(
            [
                _cell_name(suite, cell),
                f"{cell.best_peer.peer.title}, {cell.best_peer.concurrency} at once",
                figure(median(results.peer.throughput_rps for results in cell.rounds)),
                figure(_xgpt_median_rps(cell)),
                median_and_range(ratios),
                _rounds_within_bound(cell),
            ]
        )
    header = ["Cell", "Best peer", "Its requests/s", "xgpt's", "Ratio", "Rounds within the bound, xgpt / peer"]
    return markdown_table(header, rows)


def _best_run_text(cell: Cell, peer_title: str) -> str:
    if peer_title not in cell.best_runs:
        return ""
    best = cell.best_runs[peer_title]
    return f"{figure(best.result.throughput_rps)} ({best.concurrency})" if best else "-"


def _sweep_table(cells: SuiteCells) -> str:
    """Returns the table of every peer's best run in each cell."""
    peer_titles = list(dict.fromkeys(title for _, cell in cells for title in cell.best_runs))
    rows = []
    for suite, cell in cells:
        rows.append([_cell_name(suite, cell), *(_best_run_text(cell, title) for title in peer_titles)])
    return markdown_table(["Cell", *peer_titles], rows)


def _limits_table(cells: SuiteCells, peaks: PeakRates) -> str:
    """Returns the table of xgpt's share of the machine's limit, for the unbounded cells of decoder-only models."""
    rows = []
    for suite, cell in cells:
        if cell.single_stream or math.isfinite(cell.bound_s):
            continue
        spec = open_checkpoint(cell.job.model).spec
        if spec.encoder_layers:
            continue
        row = [suite]
        for int16 in (False, True):
            limit_rps = cell.job.count / minimum_time_s(spec, cell.job.lengths, peaks, int16=int16)
            row.append(f"{figure(limit_rps)}: {_xgpt_median_rps(cell) / limit_rps:.0%}")
        rows.append(row)
    return markdown_table(["No bound", "In float32", "With 16-bit matrices"], rows)


def markdown_tables(cells_by_suite: Mapping[str, Sequence[Cell]], peaks: PeakRates) -> str:
    """Returns the three tables of the comparison, each after a line that explains it."""
    cells = [(suite, cell) for suite, suite_cells in cells_by_suite.items() for cell in suite_cells]
    peaks_line = (
        f"Peaks: {peaks.float32_ops_per_s / 1e9:.0f} G operations/s in float32, "
        f"{peaks.int16_ops_per_s / 1e9:.0f} in int16, {peaks.read_bytes_per_s / 1e9:.1f} GB/s. "
        "The limit in requests/s, and xgpt's share of it:\n"
    )
    return "\n".join(
        [
            "Measured in alternating rounds: medians, and in brackets min to max.\n",
            rounds_table(cells),
            "The sweep: each peer's best requests/s, and in brackets how many at once. A dash is far behind.\n",
            _sweep_table(cells),
            peaks_line,
            _limits_table(cells, peaks),
        ]
    )


def _curves(cells: Sequence[Cell]) -> dict[str, list[FrontierPoint]]:
    """Returns each engine's points in order of latency: xgpt's median, and each peer's best run, in every cell."""
    curves: dict[str, list[FrontierPoint]] = {"xgpt": []}
    for cell in cells:
        latency_s = median(results.xgpt.latency_s for results in cell.rounds)
        curves["xgpt"].append(FrontierPoint(latency_s, _xgpt_median_rps(cell)))
        for peer_title, best in cell.best_runs.items():
            points = curves.setdefault(peer_title, [])
            if best:
                points.append(FrontierPoint(best.result.latency_s, best.result.throughput_rps, str(best.concurrency)))
    return {engine: sorted(points) for engine, points in curves.items()}


def plot(cells_by_task: Mapping[str, Sequence[Cell]], path: Path) -> None:
    """Plots every engine's throughput against its latency, with one panel for each task."""
    drawing = Figure((5.5 * len(cells_by_task), 4), layout="constrained")
    [panels] = drawing.subplots(1, len(cells_by_task), squeeze=False)
    for axes, (task, cells) in zip(panels, cells_by_task.items(), strict=True):
        draw_frontier(axes, _curves(cells), [cell.bound_s for cell in cells])
        axes.set_title(f"Task {task}")
        axes.legend(frameon=False, fontsize=8)
    drawing.savefig(path, dpi=110)
