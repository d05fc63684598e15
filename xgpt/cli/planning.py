"""Implements `xgpt plan` and `xgpt simulate`."""

import argparse
import json
from dataclasses import asdict
from functools import cache

from xgpt.cli.commands import input_files
from xgpt.cli.flags import settings_from
from xgpt.cli.tables import print_json, print_table
from xgpt.core.settings import Settings
from xgpt.files.stored import check_outputs, write_json, write_text
from xgpt.planning.search.cache_gains import cache_gains
from xgpt.planning.search.planner import Candidate, Plan
from xgpt.planning.search.timeline import trace_events
from xgpt.report.explanation import Explanation, explain
from xgpt.report.speculation import speculation_json
from xgpt.serving.deployment.cluster import Cluster
from xgpt.serving.deployment.target import Target
from xgpt.serving.engine.opening import open_deployment


def _open_target(settings: Settings) -> Target:
    """Returns the hardware to plan for: the real devices, or with --cluster those that a device sheet describes."""
    return open_deployment(settings, weights=False) if settings.cluster is None else Cluster(settings)


def _candidate_json(candidate: Candidate) -> dict[str, object]:
    return {"schedule": candidate.schedule.model_dump(mode="json"), "predicted": asdict(candidate.predicted)}


def _prediction_json(result: Plan) -> dict[str, object]:
    """Returns the fields that both commands print with --json."""
    gains = [gain._asdict() for gain in cache_gains(result)]
    workload = result.problem.workload.summary()
    return _candidate_json(result.best) | {
        "workload": workload,
        "prefix_cache": gains,
        "speculation": speculation_json(result),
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


def _print_explanation(explanation: Explanation) -> None:
    for table in explanation:
        if table.rows:
            print_table(table.rows, table.header)


def plan(flags: argparse.Namespace) -> int:
    """Searches for the best schedule and explains it."""
    settings = settings_from(flags)
    check_outputs([flags.output, flags.report], input_files(flags, settings))
    target = _open_target(settings)
    result = target.plan(exhaustive=flags.exhaustive)
    if flags.output:
        write_json(flags.output, result.best.schedule.model_dump(mode="json"))
    explanation = cache(lambda: _explain(target, result))  # it runs simulations, and may be needed twice
    if flags.json:
        print_json(_prediction_json(result) | _search_json(target, result))
    else:
        _print_explanation(explanation())
        print(f"The search priced {result.evaluated} schedules in {result.seconds:.1f} s.")
    if flags.report:
        from xgpt.report.page import render_page  # Matplotlib is slow to import

        write_text(flags.report, render_page(target.checkpoint.path.name, result, explanation()))
    return 0


def simulate(flags: argparse.Namespace) -> int:
    """Predicts the throughput and latency of a stored schedule."""
    settings = settings_from(flags)
    check_outputs([flags.timeline], input_files(flags, settings))
    target = _open_target(settings)
    result = target.plan()  # --schedule is required, so this simulates it and does not search
    if flags.timeline:
        write_text(flags.timeline, json.dumps(trace_events(result)) + "\n")
    if flags.json:
        print_json(_prediction_json(result))
    else:
        _print_explanation(_explain(target, result))
    return 0
