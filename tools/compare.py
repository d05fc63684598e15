"""Compares xgpt with other engines (the peers) on trained weights and real prompts. Run it on an idle machine.

Each peer runs at the precisions that its users choose, and is installed from PyPI into .peers/.
docs/performance.md describes the method.
"""

import argparse
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from comparison import models, report, text_report
from comparison.footprint import Footprint, measure_footprint
from comparison.matchups import MATCHUPS, Matchup
from comparison.peers import PEERS_FOLDER, PeerFailed
from comparison.quality import Quality, QualityMeter
from comparison.runs import BenchmarkJob, JobRunner, Journal, open_journal
from comparison.sweep import CONCURRENCIES, ConcurrencySweep, run_round
from comparison.text_jobs import Questions
from comparison.text_runs import MatchupRunner, RankedSettings, rank_settings, untuned

import xgpt
from xgpt.serving.hardware.kernels import choose_kernels
from xgpt.serving.host.machine import describe, usable_device

PARTS = ("jobs", "quality", "footprint", "bounds")
_QUICK_MATCHUPS = ["Q4_0", "int4"]
_BOUND_MATCHUPS = ("Q4_0", "int4")  # xgpt runs the first of these that is chosen, against the better of their peers
_BOUND_REQUESTS = 8
_BOUND_CONCURRENCY = 4  # a task's bound is the latency of the fastest peer with this many requests at once
_QUALITY_TOKENS = 256  # in each text


class TextComparison:
    """Runs the parts of the comparison. Each method of a part returns its table."""

    def __init__(self, flags: argparse.Namespace, model: Path, journal: Journal) -> None:
        self._flags = flags
        self._model = model
        self._journal = journal
        self._questions = Questions(flags.prompts, model)
        self._matchups: list[Matchup] = [MATCHUPS[name] for name in dict.fromkeys(flags.weights)]
        self._rankings: dict[str, RankedSettings] = {}  # by the peer's name

    def _ranked_settings(self, matchup: Matchup) -> RankedSettings:
        """Returns the peer's settings by speed. A peer is tuned once, on the first weights that it runs."""
        if self._flags.quick:
            return untuned(matchup)
        if matchup.peer.name not in self._rankings:
            self._rankings[matchup.peer.name] = rank_settings(JobRunner(self._journal), self._model, matchup)
        return self._rankings[matchup.peer.name]

    def prepare(self) -> None:
        """Installs the peers and converts the model, so that neither disturbs a measurement."""
        for matchup in self._matchups:
            matchup.peer.install()
            matchup.peer.converted_model(self._model.resolve(), matchup.name)

    def jobs(self) -> str:
        rounds = [self._questions.jobs(index) for index in range(self._flags.rounds)]
        times = {}
        for matchup in self._matchups:
            ranked = self._ranked_settings(matchup)
            with ExitStack() as cleanup:
                runner = MatchupRunner(self._journal, self._model, matchup, ranked, cleanup)
                times[matchup.name] = runner.run_rounds(rounds)
        return text_report.jobs_table(times)

    def quality(self) -> str:
        texts = self._questions.quality_texts(2 if self._flags.quick else 6, _QUALITY_TOKENS)
        qualities = {}
        with TemporaryDirectory() as folder:
            meter = QualityMeter(self._model, texts, Path(folder))
            for matchup in self._matchups:
                measure = partial(meter.measure, matchup, matchup.candidate_settings[0])
                name = f"quality on {len(texts)} texts; {self._model.name}, {matchup.name}"
                qualities[matchup.name] = Quality(*self._journal.get_or_measure(name, measure))
        return text_report.quality_table(qualities)

    def footprint(self) -> str:
        footprints = {}
        for matchup in self._matchups:
            measure = partial(measure_footprint, matchup.xgpt_settings(self._model))
            name = f"footprint; {self._model.name}, {matchup.name}"
            footprints[matchup.name] = Footprint(*self._journal.get_or_measure(name, measure))
        return text_report.footprint_table(footprints)

    def bounds(self) -> str:
        matchups = [matchup for matchup in self._matchups if matchup.name in _BOUND_MATCHUPS]
        if not matchups:
            return f"The tasks under a bound need the weights {' or '.join(_BOUND_MATCHUPS)}.\n"
        tunings = [
            (matchup.peer, {CONCURRENCIES[-1]: matchup.peer_settings(self._ranked_settings(matchup)["many"][0])})
            for matchup in matchups
        ]
        runner = JobRunner(self._journal, matchups[0].xgpt_settings(self._model))
        cells = []
        try:
            for task in self._flags.task:
                sweep = ConcurrencySweep(runner, BenchmarkJob(self._model, task, _BOUND_REQUESTS), tunings)
                cell = sweep.bounded("bound", _BOUND_CONCURRENCY)
                cell.rounds += [run_round(runner, cell, index) for index in range(self._flags.rounds)]
                cells.append((task, cell))
        finally:
            runner.stop_peers()
        return f"The paper's tasks, with xgpt on {matchups[0].name}.\n\n" + report.rounds_table(cells)


def _parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("prompts", type=Path, help="Spec-Bench's question.jsonl, from github.com/hemingkx/Spec-Bench")
    add("--quick", action="store_true", help="the jobs and their quality at 4 bits, in one round and without tuning")
    add("--size", choices=models.SMOLLM_SIZES, default="1.7B", help="which SmolLM2 to download and run (default: 1.7B)")
    add("--weights", choices=MATCHUPS, action="append", help="only these weights, and their peer")
    add("--only", choices=PARTS, action="append", help="only this part")
    add("--task", choices=("S", "T", "G", "C1"), action="append", help="a task to run under a bound (default: S and T)")
    add("--rounds", type=int, choices=range(1, 21), metavar="N", help="runs of each job on each engine (default: 3)")
    add("--output", type=Path, default=PEERS_FOLDER / "compare", metavar="FOLDER", help="where the results are stored")
    add("--resume", action="store_true", help="keep the runs that are already in that folder")
    flags = parser.parse_args()
    flags.rounds = flags.rounds or (1 if flags.quick else 3)
    flags.weights = flags.weights or (_QUICK_MATCHUPS if flags.quick else list(MATCHUPS))
    flags.only = flags.only or (PARTS[:2] if flags.quick else PARTS)
    flags.task = flags.task or ["S", "T"]
    if not flags.prompts.is_file():
        parser.error(f"there is no file {flags.prompts}")
    return flags


def main() -> None:
    flags = _parse_flags()
    journal = open_journal(flags.output, resume=flags.resume)
    model = models.prepare_smollm(flags.size)
    comparison = TextComparison(flags, model, journal)
    comparison.prepare()
    sections = [
        f"{model.name}; {describe(usable_device())}; {choose_kernels().name} kernels. All figures are measured.\n"
    ]
    for part in flags.only:
        run_part: Callable[[], str] = getattr(comparison, part)
        sections.append(run_part())
    text = "\n".join(sections)
    print(text)
    (flags.output / "tables.md").write_text(text)


if __name__ == "__main__":
    # SIGTERM must unwind the stack as Ctrl-C does, or the suspended peers would never be killed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except (PeerFailed, xgpt.Error, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"compare: error: {error}")
    except KeyboardInterrupt:
        sys.exit("compare: stopped; --resume goes on from here")
