"""Implements `xgpt plan` and `xgpt simulate`."""

import argparse
import csv
import gc
import io
import json
from collections.abc import Iterable
from dataclasses import asdict
from functools import cache
from pathlib import Path

from xgpt.cli.commands import input_files
from xgpt.cli.comparison import compare
from xgpt.cli.emitting import emit
from xgpt.cli.flags import settings_from
from xgpt.cli.tables import print_json, print_table
from xgpt.core.errors import InvalidRequest
from xgpt.core.settings import Settings
from xgpt.files.stored import check_outputs, write_json, write_text
from xgpt.planning.analysis.cache_gains import cache_gains
from xgpt.planning.analysis.timeline import request_times, trace_events
from xgpt.planning.search.planner import Candidate, Plan
from xgpt.report.explanation import Explanation, Table, explain
from xgpt.report.prices import ClusterOffer, offer_json, offers_table, remarks, sheet_json
from xgpt.report.speculation import speculation_json
from xgpt.serving.deployment.cluster import Cluster
from xgpt.serving.deployment.target import Target
from xgpt.serving.engine.opening import open_deployment

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # with Python's default, collecting garbage takes a seventh of a search


def _open_target(settings: Settings) -> Target:
    """Returns the hardware to plan for: the real devices, or with --cluster those that a device sheet describes."""
    return open_deployment(settings, weights=False) if settings.cluster is None else Cluster(settings)


def _candidate_json(candidate: Candidate) -> dict[str, object]:
    return {"schedule": candidate.schedule.model_dump(mode="json"), "predicted": asdict(candidate.predicted)}


def _prediction_json(target: Target, result: Plan) -> dict[str, object]:
    """Returns the fields that both commands print with --json."""
    gains = [gain._asdict() for gain in cache_gains(result)]
    workload = result.problem.workload.summary()
    return _candidate_json(result.best) | {
        "workload": workload,
        "prefix_cache": gains,
        "speculation": speculation_json(result),
        "sheet": sheet_json(target.sheet, target.devices) if isinstance(target, Cluster) else None,
    }


def _search_json(target: Target, result: Plan) -> dict[str, object]:
    """Returns the fields that only `xgpt plan` prints with --json."""
    policies = {policy: _candidate_json(best) if best else None for policy, best in result.by_policy.items()}
    return {
        "search": {"evaluated": result.evaluated, "seconds": result.seconds},
        "policies": policies,
        "devices_needed": target.needed,
    }


def _explain(target: Target, result: Plan) -> Explanation:
    workers = result.best.schedule.workers
    devices_needed = f"{target.needed} for this rate and these bounds" if target.needed else None
    return explain(result, target.basis(workers), target.device_names(workers), devices_needed)


def _print_tables(tables: Iterable[Table]) -> None:
    for table in tables:
        if table.rows:
            print_table(table.rows, table.header)


def _check_request_times(flags: argparse.Namespace, settings: Settings) -> None:
    if flags.request_times and not settings.replay:
        raise InvalidRequest("--request-times needs --replay")


def _write_request_times(path: Path, result: Plan) -> None:
    rows = request_times(result)
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def _search(settings: Settings, *, exhaustive: bool) -> tuple[Target, Plan, list[ClusterOffer]]:
    """Returns the plan and its hardware. If clusters are compared, that is the best of them, and each has an offer."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if len(settings.clusters) > 1 or settings.price:
        comparison = compare(settings, exhaustive=exhaustive)
        return comparison.cluster, comparison.plan, comparison.offers
    target = _open_target(settings)
    return target, target.plan(exhaustive=exhaustive), []


def plan(flags: argparse.Namespace) -> int:
    """Searches for the best schedule and explains it."""
    settings = settings_from(flags)
    _check_request_times(flags, settings)
    check_outputs([flags.output, flags.report, flags.request_times], input_files(flags, settings))
    target, result, offers = _search(settings, exhaustive=flags.exhaustive)
    if flags.output:
        write_json(flags.output, result.best.schedule.model_dump(mode="json"))
    if flags.request_times:
        _write_request_times(flags.request_times, result)
    emitted = emit(target, result) if settings.emit and isinstance(target, Cluster) else None
    explanation = cache(lambda: _explain(target, result))  # it runs simulations, and may be needed twice
    if flags.json:
        extras = {"comparison": list(map(offer_json, offers)) or None, "vllm": emitted.json() if emitted else None}
        print_json(_prediction_json(target, result) | _search_json(target, result) | extras)
    else:
        _print_tables(explanation())
        print(f"The search priced {result.evaluated} schedules in {result.seconds:.1f} s.")
        if offers:
            print()
            _print_tables([offers_table(offers)])
            print("\n".join(remarks(offers)))
        if emitted:
            print("", emitted.command.line, "", *emitted.remarks(), sep="\n")
    if flags.report:
        from xgpt.report.page import render_page  # Matplotlib is slow to import

        for_vllm = [emitted.command.line, *emitted.remarks()] if emitted else []
        write_text(flags.report, render_page(target.checkpoint.path.name, result, explanation(), offers, for_vllm))
    return 0


def simulate(flags: argparse.Namespace) -> int:
    """Predicts the throughput and latency of a stored schedule."""
    settings = settings_from(flags)
    _check_request_times(flags, settings)
    check_outputs([flags.timeline, flags.request_times], input_files(flags, settings))
    target = _open_target(settings)
    result = target.plan()  # --schedule is required, so this simulates it and does not search
    if flags.timeline:
        write_text(flags.timeline, json.dumps(trace_events(result, target.basis(result.best.schedule.workers))) + "\n")
    if flags.request_times:
        _write_request_times(flags.request_times, result)
    if flags.json:
        print_json(_prediction_json(target, result))
    else:
        _print_tables(_explain(target, result))
    return 0
