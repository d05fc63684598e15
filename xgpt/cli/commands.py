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
from xgpt.core.schedule import layer_ranges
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
            ("encode batch", schedule.encode_batch),
            ("decode batch", schedule.decode_batch),
            ("decode iterations", schedule.decode_iterations),
            ("micro-batches", schedule.micro_batches),
            ("simulated throughput", f"{figure(predicted.throughput_rps)} requests/s"),
            (
                "simulated latency",
                f"{figure(predicted.latency_s)} s at p99, {figure(predicted.latency_p50_s)} s at p50",
            ),
        ]
    )
    devices = deployment.runtime.device.split(len(schedule.stages))
    print_table(
        [
            (
                stage,
                devices[stage].name,
                f"{layers.start}-{layers.stop - 1}",
                f"{format_bytes(memory.weight_bytes(layers))} of {memory.dtype}",
                format_bytes(found.best.pool.pages * memory.page_bytes(len(layers))),
            )
            for stage, layers in enumerate(layer_ranges(schedule.layer_counts))
        ],
        ("stage", "device", "layers", "weights", "KV, at most"),
    )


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
        ("overhead of a step, requests: 8", "turn_s", 8),
    ]
    splits = sorted(measured.splits.items())
    print_table(
        [(title, *(figure(1e3 * getattr(s, table)[size]) for _, s in splits)) for title, table, size in shown],
        ("measured, ms", *(f"cpu:{workers}" for workers, _ in splits)),
    )
    return 0
