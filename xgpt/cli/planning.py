"""`xgpt plan` and `xgpt simulate`."""

import argparse
import json
from dataclasses import asdict

from xgpt.cli.commands import inputs_of
from xgpt.cli.flags import settings_from
from xgpt.cli.tables import print_json, print_table
from xgpt.core.settings import Settings
from xgpt.files.stored import check_outputs, write_json, write_text
from xgpt.planning.search.planner import Candidate, Plan
from xgpt.planning.search.timeline import trace_events
from xgpt.report.explanation import Explanation, explain
from xgpt.serving.deployment.cluster import Cluster
from xgpt.serving.deployment.target import Target
from xgpt.serving.engine.opening import open_deployment


def _target(settings: Settings) -> Target:
    return open_deployment(settings, weights=False) if settings.cluster is None else Cluster(settings)


def _candidate(found: Candidate) -> dict[str, object]:
    return {"schedule": found.schedule.model_dump(mode="json"), "predicted": asdict(found.predicted)}


def _as_json(found: Plan) -> dict[str, object]:
    return _candidate(found.best) | {"workload": found.problem.workload.summary()}


def _explain(target: Target, found: Plan) -> Explanation:
    needed = f"{target.needed} for this rate and these bounds" if target.needed else None
    return explain(
        found, target.basis(found.best.schedule.workers), target.device_names(found.best.schedule.workers), needed
    )


def _print(explanation: Explanation) -> None:
    for header, rows in explanation:
        if rows:
            print_table(rows, header)


def plan(flags: argparse.Namespace) -> int:
    settings = settings_from(flags)
    check_outputs([flags.output, flags.report], inputs_of(flags, settings))
    target = _target(settings)
    found = target.plan(exhaustive=flags.exhaustive)
    if flags.output:
        write_json(flags.output, found.best.schedule.model_dump(mode="json"))
    if flags.json:
        policies = {policy: best and _candidate(best) for policy, best in found.by_policy.items()}
        search = {"evaluated": found.evaluated, "seconds": found.seconds}
        print_json(_as_json(found) | {"search": search, "policies": policies, "devices_needed": target.needed})
    else:
        _print(_explain(target, found))
        print(f"The search priced {found.evaluated} schedules in {found.seconds:.1f} s.")
    if flags.report:
        from xgpt.report.page import page  # Matplotlib is slow to import

        write_text(flags.report, page(target.checkpoint.path.name, found, _explain(target, found)))
    return 0


def simulate(flags: argparse.Namespace) -> int:
    settings = settings_from(flags)
    check_outputs([flags.timeline], inputs_of(flags, settings))
    target = _target(settings)
    found = target.plan()
    if flags.timeline:
        write_text(flags.timeline, json.dumps(trace_events(found)) + "\n")
    if flags.json:
        print_json(_as_json(found))
    else:
        _print(_explain(target, found))
    return 0
