"""Presents the comparison on real text as Markdown tables."""

import math
from collections.abc import Mapping, Sequence
from statistics import median

from measurement.summaries import median_and_range

from comparison.footprint import Footprint
from comparison.matchups import MATCHUPS
from comparison.quality import Quality
from comparison.report import markdown_table
from comparison.text_runs import JobTimes
from xgpt.core.units import figure


def _title(name: str) -> str:
    return f"{MATCHUPS[name].peer.title}, {name}"


def _small(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.2g}" if value >= 1e-4 else f"{value:.6f}"


def _pair(ours: float, theirs: float) -> str:
    return "" if math.isnan(ours) else f"{_small(ours)} / {_small(theirs) or '-'}"


def jobs_table(runs: Mapping[str, Mapping[str, Sequence[JobTimes]]]) -> str:
    """`runs` holds the times of every run, by matchup and job."""
    job_names = list(next(iter(runs.values())))
    rows = []
    for name, times_by_job in runs.items():
        row = [_title(name)]
        for times in times_by_job.values():
            ratios = [entry.peer_s / entry.xgpt_s for entry in times]
            ratio = median_and_range(ratios) if len(ratios) > 1 else figure(ratios[0])
            xgpt_s, peer_s = map(median, zip(*times, strict=True))
            row.append(f"{ratio}; {xgpt_s:.1f} / {peer_s:.1f} s")
        rows.append(row)
    return "How many times as fast xgpt is; and the seconds, xgpt / peer.\n\n" + markdown_table(
        ["Against", *job_names], rows
    )


def quality_table(qualities: Mapping[str, Quality]) -> str:
    header = [
        "Against",
        "KL from the float model",
        "The same, after the chat template",
        "KL from the file's expansion",
        "Log-probability's difference from it",
    ]
    rows = [
        [_title(name), *(_pair(*quality[index : index + 2]) for index in (0, 6, 2, 4))]
        for name, quality in qualities.items()
    ]
    return "Means in nats, xgpt / peer. Less is better.\n\n" + markdown_table(header, rows)


def footprint_table(footprints: Mapping[str, Footprint]) -> str:
    header = ["Weights", "Their size, MB", "The worker's peak, MB", "First start, s", "Later starts, s"]
    header += ["One stream, tokens/s", "Share of the bandwidth"]
    rows = []
    for name, found in footprints.items():
        share = found.tokens_per_s * found.weight_bytes / found.read_bytes_per_s
        sizes = [f"{size_bytes / 1e6:,.0f}" for size_bytes in (found.weight_bytes, found.worker_bytes)]
        figures = [f"{value:.1f}" for value in (found.first_ready_s, found.ready_s, found.tokens_per_s)]
        rows.append([name, *sizes, *figures, f"{share:.0%} of {found.read_bytes_per_s / 1e9:.0f} GB/s"])
    return "xgpt alone.\n\n" + markdown_table(header, rows)
