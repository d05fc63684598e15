"""The race's table and plot."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure
from measurement.commands import spread
from measurement.frontier_plot import FrontierPoint, draw

from comparison.limit import Peaks, least_s
from comparison.sweep import Cell
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.units import figure


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def _name(course: str, cell: Cell) -> str:
    return f"{course}, {cell.title}" + f" ({cell.bound_s:.3g} s)" * math.isfinite(cell.bound_s)


def _rounds(course: str, cell: Cell) -> list[str]:
    assert cell.leader
    own, rival = zip(*cell.rounds, strict=True)
    within = [sum(run.latency_s <= cell.bound_s for run in side) for side in (own, rival)]
    return [
        _name(course, cell),
        f"{cell.leader.peer.title}, {cell.leader.concurrency} at once",
        *(figure(median(run.throughput_rps for run in side)) for side in (rival, own)),
        spread([a.throughput_rps / b.throughput_rps for a, b in cell.rounds]),
        f"{within[0]} / {within[1]} of {len(own)}" if math.isfinite(cell.bound_s) else "",
    ]


def _best(cell: Cell, title: str) -> str:
    if title not in cell.peers:
        return ""
    return f"{figure(found[1].throughput_rps)} ({found[0]})" if (found := cell.peers[title]) else "-"


def _limits(course: str, cell: Cell, peaks: Peaks) -> list[str]:
    job, own_rps = cell.job, median(own.throughput_rps for own, _ in cell.rounds)
    spec = open_checkpoint(job.model).spec
    limits_rps = [job.count / least_s(spec, job.lengths, peaks, fixed=fixed) for fixed in (False, True)]
    return [course, *(f"{figure(limit_rps)}: {own_rps / limit_rps:.0%}" for limit_rps in limits_rps)]


def tables(courses: Mapping[str, Sequence[Cell]], peaks: Peaks) -> str:
    """In Markdown."""
    cells = [(course, cell) for course, own in courses.items() for cell in own]
    titles = list(dict.fromkeys(title for _, cell in cells for title in cell.peers))
    free = [(course, cell) for course, cell in cells if not (cell.alone or math.isfinite(cell.bound_s))]
    limits = [_limits(*one, peaks) for one in free if not open_checkpoint(one[1].job.model).spec.encoder_layers]
    header = ["Cell", "Best peer", "Its requests/s", "xgpt's", "Ratio", "Rounds within the bound, xgpt / peer"]
    return "\n".join(
        [
            "Measured in alternating rounds: medians, and in brackets least to most.\n",
            _table(header, [_rounds(*one) for one in cells]),
            "The sweep: each peer's best requests/s, and in brackets how many at once. A dash is far behind.\n",
            _table(["Cell", *titles], [[_name(*one), *(_best(one[1], title) for title in titles)] for one in cells]),
            f"Peaks: {peaks.float_flops / 1e9:.0f} G operations/s in float32, {peaks.fixed_flops / 1e9:.0f} in 16-bit "
            f"whole numbers, {peaks.bytes_per_s / 1e9:.1f} GB/s. The limit in requests/s, and xgpt's share of it:\n",
            _table(["No bound", "In float32", "With 16-bit matrices"], limits),
        ]
    )


def plot(courses: Mapping[str, Sequence[Cell]], path: Path) -> None:
    """Each engine's best in each cell."""
    page = Figure((5.5 * len(courses), 4), layout="constrained")
    for axes, (course, cells) in zip(page.subplots(1, len(courses), squeeze=False)[0], courses.items(), strict=True):
        curves = {"xgpt": list[FrontierPoint]()}
        for cell in cells:
            own = [run for run, _ in cell.rounds]
            curves["xgpt"].append(
                FrontierPoint(median(r.latency_s for r in own), median(r.throughput_rps for r in own))
            )
            for title, found in cell.peers.items():
                points = curves.setdefault(title, [])
                points += [FrontierPoint(found[1].latency_s, found[1].throughput_rps, str(found[0]))] if found else []
        draw(axes, {name: sorted(points) for name, points in curves.items()}, [cell.bound_s for cell in cells])
        axes.set_title(f"Task {course}")
        axes.legend(frameon=False, fontsize=8)
    page.savefig(path, dpi=110)
