"""`xgpt serve` and `xgpt profile`, and the files that commands read."""

import argparse
from pathlib import Path

from xgpt.checkpoints.locate import local_files
from xgpt.cli.flags import settings_from
from xgpt.cli.tables import print_json, print_table
from xgpt.core.settings import Settings
from xgpt.core.units import figure
from xgpt.files.stored import check_outputs, write_json
from xgpt.planning.costs.network import NetworkProfile
from xgpt.planning.costs.profile import Profile
from xgpt.planning.costs.sheet import sheet_file
from xgpt.planning.workloads.reading import workload_file
from xgpt.serving.daemons import service
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.executor.workers import Runtime
from xgpt.serving.host.systemd import Notifier


def inputs_of(flags: argparse.Namespace, settings: Settings) -> list[Path | None]:
    """The files that no output may replace."""
    named = [workload_file(settings.workload or ""), sheet_file(settings.cluster or "")]
    return [flags.config, settings.schedule, settings.profile, *named, *local_files(settings.model)]


def serve(flags: argparse.Namespace) -> int:
    def announce(addresses: list[str]) -> None:
        print("ready on", " and ".join(addresses), flush=True)

    service.serve(settings_from(flags), announce, Notifier.inherit())
    return 0


def profile(flags: argparse.Namespace) -> int:
    settings = settings_from(flags)
    check_outputs([flags.output], inputs_of(flags, settings))
    if settings.ray is None:
        deployment = Deployment(settings, weights=False)
        measured: Profile | NetworkProfile = deployment.profile(fresh=True)
    else:
        from xgpt.serving.ray.deployment import RayDeployment

        measured = (deployment := RayDeployment(settings, weights=False)).network(fresh=True)
    if flags.output:
        write_json(flags.output, measured.model_dump(mode="json"))
    if flags.json:
        print_json(measured.model_dump(mode="json"))
    elif isinstance(measured, Profile):
        _print_profile(measured, deployment.runtime)
    else:
        for machine in measured.machines:
            print(f"The machine {machine.host}")
            _print_profile(machine.profile, deployment.runtime)
        rows = [
            (machine.host, host, figure(1e3 * link.latency_s), figure(link.bytes_per_s / 1e6))
            for machine in measured.machines
            for host, link in machine.links.items()
        ]
        print_table(rows, ("measured with encryption, from", "to", "ms", "MB/s"))
    return 0


def _print_profile(measured: Profile, runtime: Runtime) -> None:
    print_table([(name, getattr(measured, name)) for name in ("model", "dtype", "device", "kernels")])
    shown = [
        *((f"a layer without attention, tokens: {size}", "dense_s", size) for size in (1, 8, 64, 512)),
        *((f"the output head, rows: {size}", "output_s", size) for size in (1, 8)),
        ("a tensor-parallel sum, tokens: 8", "sum_s", 8),
        ("a layer's hand-over, tokens: 256", "handover_s", 256),
        ("overhead of a step, requests: 8", "turn_s", 8),
    ]
    columns = {
        runtime.name(workers) + f", tp {degree}" * (degree > 1): times.model_dump()
        for workers, split in sorted(measured.splits.items())
        for degree, times in sorted(split.items())
    }

    def cell(table: dict[int, float] | None, size: int) -> str:
        return figure(1e3 * table[size] if table and size in table else None)

    print_table(
        [(title, *(cell(times[table], size) for times in columns.values())) for title, table, size in shown],
        ("measured, ms", *columns),
    )
