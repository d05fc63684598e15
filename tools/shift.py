"""Changes a server's traffic between tasks S and G, in both directions, and measures how the server copes.

Three servers take turns: one that was planned for the new traffic all along, one that has only back-off, and one with
the scheduler daemon too. The waiting queue is never empty. The server cannot tell how long an answer will be: it
runs a stand-in with the model's sizes, which ends each answer by itself.
"""

import argparse
import asyncio
import subprocess
import sys
import time
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from measurement.commands import lowest_bound_s, xgpt_json
from measurement.countdown_model import save_countdown_model

import xgpt
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.cli.tables import print_table
from xgpt.core.units import figure
from xgpt.planning.workloads.reading import named_workload
from xgpt.serving.host.tasks import first_of

CONCURRENCY = 48
MAX_TOKENS = 1024  # what every request asks for
SERVERS = FORESEEN, BACKOFF, DAEMON = ("planned for the new traffic", "back-off alone", "with the daemon")
_SHIFT_SHARE = 0.12  # of a run, after which the new task's requests are sent
_SETTLING_BOUNDS = 4  # after the change, throughput does not count for so many latency bounds; latency always does


class Direction(NamedTuple):
    before: str
    after: str

    def __str__(self) -> str:
        return f"{self.before} to {self.after}"


class TimedAnswer(NamedTuple):
    """Holds the measurements of one request."""

    task: str
    started_s: float  # when its encoding began, counted from the start of the run
    latency_s: float


class ShiftRun(NamedTuple):
    """Holds the measurements of one server."""

    answers: list[TimedAnswer]
    swap_times_s: list[float]  # when each swap of the schedule was noticed, counted from the start of the run


class ShiftOutcome(NamedTuple):
    """Summarizes the requests of the new task."""

    throughput_rps: float
    requests: int
    late: int
    swaps: int


async def _send_traffic(endpoint: str, shift: Direction, duration_s: float) -> ShiftRun:
    """Keeps the queue full for so long, with the same requests in every run."""
    run = ShiftRun([], [])
    generator = np.random.default_rng(0)
    started_at_s = time.monotonic()
    lengths = {task: cycle(named_workload(task).sample) for task in shift}

    def elapsed_s() -> float:
        return time.monotonic() - started_at_s

    async with xgpt.AsyncClient(endpoint) as client:
        vocabulary = (await client.status())["model"]["vocabulary"]

        async def send_requests() -> None:
            while True:
                task = shift.before if elapsed_s() < _SHIFT_SHARE * duration_s else shift.after
                prompt_tokens, output_tokens = next(lengths[task])
                prompt = [*generator.integers(vocabulary, size=prompt_tokens - 1).tolist(), output_tokens]
                answer = await client.generate(prompt, max_tokens=MAX_TOKENS)
                assert len(answer.token_ids) == output_tokens
                run.answers.append(TimedAnswer(task, elapsed_s() - answer.latency_s, answer.latency_s))

        async def watch_swaps() -> None:
            while (now_s := elapsed_s()) < duration_s:
                swaps = (await client.status())["schedule_version"] - 1
                while len(run.swap_times_s) < swaps:
                    run.swap_times_s.append(now_s)
                await asyncio.sleep(0.5)

        await first_of(watch_swaps(), *(send_requests() for _ in range(CONCURRENCY)))
    return run


def _measure(model: Path, shift: Direction, title: str, bound_s: float, duration_s: float) -> ShiftRun:
    planned_task = shift.after if title == FORESEEN else shift.before
    with TemporaryDirectory() as folder, ExitStack() as cleanup:
        schedule = Path(folder, "schedule.json")
        flags = ("--workload", planned_task, "--latency", bound_s, "--draft-tokens", 0)
        xgpt_json("plan", model, *flags, "--output", schedule)
        server = cleanup.enter_context(
            xgpt.start(model, schedule=schedule, workload=planned_task, latency=bound_s, draft_tokens=0)
        )
        if title == DAEMON:
            command = [sys.executable, "-m", "xgpt", "scheduler", "--endpoint", server.endpoint]
            cleanup.callback(cleanup.enter_context(subprocess.Popen(command)).terminate)
        return asyncio.run(_send_traffic(server.endpoint, shift, duration_s))


def _outcome(run: ShiftRun, task: str, bound_s: float, duration_s: float) -> ShiftOutcome:
    """Leaves out what started near the end. Only the quick ones among those have ended, which would bias the rest."""
    until_s = duration_s - 1.5 * bound_s
    answers = [answer for answer in run.answers if answer.task == task and answer.started_s < until_s]
    if not answers:
        sys.exit(f"a run of {duration_s} s is too short for a bound of {bound_s} s; give more --seconds")
    shifted_s = min(answer.started_s for answer in answers)
    settled_s = shifted_s + min(_SETTLING_BOUNDS * bound_s, (until_s - shifted_s) / 2)
    throughput_rps = sum(answer.started_s >= settled_s for answer in answers) / (until_s - settled_s)
    late = sum(answer.latency_s > bound_s for answer in answers)
    return ShiftOutcome(throughput_rps, len(answers), late, len(run.swap_times_s))


def _measure_in_turns(
    model: Path, bound_s: float, duration_s: float, rounds: int
) -> dict[tuple[Direction, str], list[ShiftRun]]:
    """Returns the runs of each server in each direction. Every other round goes backwards."""
    shifts = (Direction("S", "G"), Direction("G", "S"))
    runs: dict[tuple[Direction, str], list[ShiftRun]] = {(shift, title): [] for shift in shifts for title in SERVERS}
    for round_index in range(rounds):
        for shift, title in reversed(runs) if round_index % 2 else runs:
            runs[shift, title].append(_measure(model, shift, title, bound_s, duration_s))
            outcome = _outcome(runs[shift, title][-1], shift.after, bound_s, duration_s)
            print(f"{shift}, {title}: {outcome}", file=sys.stderr, flush=True)
    return runs


def _report(runs: dict[tuple[Direction, str], list[ShiftRun]], bound_s: float, duration_s: float) -> None:
    outcomes = {
        (shift, title): [_outcome(run, shift.after, bound_s, duration_s) for run in rounds]
        for (shift, title), rounds in runs.items()
    }
    rows = []
    for (shift, title), own in outcomes.items():
        pairs = zip(own, outcomes[shift, FORESEEN], strict=True)
        shares = [outcome.throughput_rps / foreseen.throughput_rps for outcome, foreseen in pairs]
        requests = sum(outcome.requests for outcome in own)
        rows.append(
            (
                shift,
                title,
                figure(median(outcome.throughput_rps for outcome in own)),
                f"{median(shares):.0%} ({min(shares):.0%} to {max(shares):.0%})",
                f"{1 - sum(outcome.late for outcome in own) / requests:.1%} of {requests}",
                f"{median(outcome.swaps for outcome in own):g}",
            )
        )
    print(f"Measured under a bound of {bound_s:g} s, for the requests of the new task")
    print_table(rows, ("traffic", "server", "requests/s", "share (range)", "within the bound", "swaps"))


def _draw_latencies(axes: Axes, run: ShiftRun, bound_s: float) -> None:
    for task, colour in (("S", "#0072b2"), ("G", "#d55e00")):
        answers = [answer for answer in run.answers if answer.task == task]
        starts_s = [answer.started_s for answer in answers]
        latencies_s = [answer.latency_s for answer in answers]
        axes.scatter(starts_s, latencies_s, s=6, c=colour, label=f"task {task}")
    axes.axhline(bound_s, color="black", linestyle="--", linewidth=1, label="the bound")
    for index, swap_s in enumerate(run.swap_times_s):
        axes.axvline(swap_s, color="#009e73", linewidth=1, label="a swap" if index == 0 else None)


def _plot(runs: dict[tuple[Direction, str], list[ShiftRun]], bound_s: float, path: Path) -> None:
    """Plots every latency of the last round, with a column for each server and a row for each direction."""
    drawing = Figure(figsize=(11, 5), layout="constrained")
    grid = drawing.subplots(2, len(SERVERS), sharex=True, sharey=True)
    for axes, ((shift, title), rounds) in zip(grid.flat, runs.items(), strict=True):
        axes.set_title(f"{shift}, {title}", fontsize="medium")
        _draw_latencies(axes, rounds[-1], bound_s)
    drawing.supxlabel("the request's start, s")
    drawing.supylabel("measured latency, s")
    drawing.legend(*grid[-1][-1].get_legend_handles_labels(), loc="outside right upper")
    drawing.savefig(path, dpi=95)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--plot", type=Path, metavar="FILE.png")
    parser.add_argument(
        "--seconds", type=int, choices=range(60, 3601), default=240, metavar="N", help="the length of each run"
    )
    parser.add_argument("--rounds", type=int, choices=range(1, 20), default=1, metavar="N")
    parser.add_argument("--layers", type=int, choices=range(1, 257), metavar="N", help="fewer than the model has")
    flags = parser.parse_args()
    spec = open_checkpoint(flags.model).spec
    with TemporaryDirectory() as folder:
        model = Path(folder)
        save_countdown_model(model, spec, flags.layers or spec.layers)
        xgpt_json("profile", model)
        bound_s = float(f"{2 * lowest_bound_s(model, 'G'):.2g}")  # rounded to two significant digits
        runs = _measure_in_turns(model, bound_s, flags.seconds, flags.rounds)
    _report(runs, bound_s, flags.seconds)
    if flags.plot:
        _plot(runs, bound_s, flags.plot)


if __name__ == "__main__":
    main()
