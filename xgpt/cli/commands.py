"""`xgpt serve`, `plan`, `simulate` and `profile`."""

import argparse
import math
import re
from dataclasses import asdict
from pathlib import Path

from xgpt.checkpoints.locate import local_files
from xgpt.cli.tables import figure, print_json, print_table
from xgpt.core.errors import InvalidRequest
from xgpt.core.files import check_outputs, write_json
from xgpt.core.layout import Part, place
from xgpt.core.settings import Settings
from xgpt.core.units import format_bytes
from xgpt.planning.planner import Plan
from xgpt.serving import service
from xgpt.serving.deployment import HEADROOM, Deployment


def settings_from(flags: argparse.Namespace) -> Settings:
    given = {name: getattr(flags, name, None) for name in Settings.model_fields}
    try:
        return Settings.parse({name: value for name, value in given.items() if value is not None})
    except InvalidRequest as error:  # names the field as it was typed
        raise InvalidRequest(re.sub(r"^\w+:", lambda field: "--" + field[0].replace("_", "-"), str(error))) from None


def inputs_of(settings: Settings) -> list[Path | None]:
    """The files that no output may replace."""
    return [settings.schedule, settings.profile, *local_files(settings.model)]


def serve(flags: argparse.Namespace) -> int:
    service.serve(settings_from(flags), flags.endpoint, lambda address: print(f"ready on {address}", flush=True))
    return 0


def _as_json(found: Plan) -> dict[str, object]:
    return {
        "schedule": found.best.schedule.model_dump(mode="json"),
        "predicted": asdict(found.best.predicted),
        "workload": found.workload.summary(),
    }


def _explain(deployment: Deployment, found: Plan) -> None:
    schedule, predicted, workload = found.best.schedule, found.best.predicted, found.workload
    memory, bound_s = deployment.memory, deployment.settings.latency
    bound = f"{bound_s:g} s" if math.isfinite(bound_s) else "none"
    if math.isfinite(bound_s) and not deployment.schedule:
        bound += f" (planned to hold if the machine runs {HEADROOM - 1:.0%} slower)"
    print_table(
        [
            (
                "workload",
                f"{workload.name}: {workload.inputs.mean():.0f} tokens in, {workload.outputs.mean():.0f} out",
            ),
            ("latency bound", bound),
            ("policy", schedule.policy),
            *schedule.controls.items(),
            ("simulated throughput", f"{figure(predicted.throughput_rps)} requests/s"),
            (
                "simulated latency",
                f"{figure(predicted.latency_s)} s at p99, {figure(predicted.latency_p50_s)} s at p50",
            ),
        ]
    )
    parts, devices = place(memory.spec, schedule), deployment.runtime.device.split(schedule.workers)
    print_table(
        [
            (
                part.replica,
                part.stage,
                part.role,
                devices[part.worker].name,
                _layers(part),
                f"{format_bytes(memory.weight_bytes(part))} of {memory.dtype}",
                format_bytes(memory.kv_bytes(part, found.best.pool)),
            )
            for part in parts
        ],
        ("replica", "stage", "role", "device", "layers", "weights", "KV, at most"),
    )


def _layers(part: Part) -> str:
    names = ("encoder ", "decoder " if part.encoder_layers else "")
    held = [
        f"{name}{own[0]}-{own[-1]}" for name, own in zip(names, (part.encoder_layers, part.layers), strict=True) if own
    ]
    return ", ".join(held + [f"shard {part.rank + 1} of {part.degree}"] * (part.degree > 1))


def plan(flags: argparse.Namespace) -> int:
    settings = settings_from(flags)
    check_outputs([flags.output], inputs_of(settings))
    deployment = Deployment(settings, weights=False)
    found = deployment.plan(exhaustive=flags.exhaustive)
    if flags.output:
        write_json(flags.output, found.best.schedule.model_dump(mode="json"))
    if flags.json:
        print_json(_as_json(found) | {"search": {"evaluated": found.evaluated, "seconds": found.seconds}})
    else:
        _explain(deployment, found)
        print(f"The search priced {found.evaluated} schedules in {found.seconds:.1f} s.")
    return 0


def simulate(flags: argparse.Namespace) -> int:
    deployment = Deployment(settings_from(flags), weights=False)
    found = deployment.plan()
    if flags.json:
        print_json(_as_json(found))
    else:
        _explain(deployment, found)
    return 0


def profile(flags: argparse.Namespace) -> int:
    settings = settings_from(flags)
    check_outputs([flags.output], inputs_of(settings))
    measured = Deployment(settings, weights=False).profile(fresh=True)
    if flags.output:
        write_json(flags.output, measured.model_dump(mode="json"))
    if flags.json:
        print_json(measured.model_dump(mode="json"))
        return 0
    print_table([(name, getattr(measured, name)) for name in ("model", "dtype", "device", "kernels")])
    shown = [
        *((f"a layer without attention, tokens: {size}", "dense_s", size) for size in (1, 8, 64, 512)),
        *((f"the output head, rows: {size}", "output_s", size) for size in (1, 8)),
        ("a tensor-parallel sum, tokens: 8", "sum_s", 8),
        ("a layer's hand-over, tokens: 256", "handover_s", 256),
        ("overhead of a step, requests: 8", "turn_s", 8),
    ]
    columns = {
        f"cpu:{workers}" + f", tp {degree}" * (degree > 1): times.model_dump()
        for workers, split in sorted(measured.splits.items())
        for degree, times in sorted(split.items())
    }

    def cell(table: dict[int, float] | None, size: int) -> str:
        return figure(1e3 * table[size] if table and size in table else None)

    print_table(
        [(title, *(cell(times[table], size) for times in columns.values())) for title, table, size in shown],
        ("measured, ms", *columns),
    )
    return 0
