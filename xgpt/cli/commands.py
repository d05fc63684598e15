"""Implements `xgpt serve` and `xgpt profile`, and lists the input files that all commands protect."""

import argparse
import logging
from importlib.metadata import version
from pathlib import Path

from xgpt.checkpoints.locate import local_files
from xgpt.cli.flags import settings_from
from xgpt.cli.tables import print_json, print_table
from xgpt.core.errors import InvalidRequest
from xgpt.core.settings import Settings
from xgpt.core.units import figure
from xgpt.files.cache import cache_path
from xgpt.files.stored import check_outputs, write_json, write_text
from xgpt.planning.costs.network import NetworkProfile
from xgpt.planning.costs.own_sheet import sheet_of
from xgpt.planning.costs.profile import Profile
from xgpt.planning.costs.sheet import format_sheet, sheet_file
from xgpt.planning.workloads.reading import workload_file
from xgpt.serving.daemons import service
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.executor.workers import Runtime
from xgpt.serving.host.systemd import Notifier

log = logging.getLogger(__name__)

# The rows that `xgpt profile` prints: a title, a field of `Times`, and the size to look up in that field's table.
_PROFILE_ROWS = [
    *((f"a layer without attention, tokens: {size}", "dense_s", size) for size in (1, 8, 64, 512)),
    *((f"the output head, rows: {size}", "output_s", size) for size in (1, 8)),
    ("a tensor-parallel sum, tokens: 8", "sum_s", 8),
    ("a layer's hand-over, tokens: 256", "handover_s", 256),
    ("overhead of a step, requests: 8", "turn_s", 8),
]


def input_files(flags: argparse.Namespace, settings: Settings) -> list[Path | None]:
    """Returns the files that a command reads, which none of its outputs may overwrite. An unused one is None."""
    return [
        flags.config,
        settings.schedule,
        settings.profile,
        settings.chat_template,
        workload_file(settings.workload or ""),
        *map(sheet_file, settings.clusters),
        *local_files(settings.model),
        *(local_files(settings.draft) if settings.draft else ()),
    ]


def serve(flags: argparse.Namespace) -> int:
    """Serves clients until the process is stopped, and prints the addresses once the server is ready."""

    def announce(addresses: list[str]) -> None:
        # It is one write, so that the thread which writes the log cannot cut into the line.
        print(f"ready on {' and '.join(addresses)}\n", end="", flush=True)

    service.serve(settings_from(flags), announce, Notifier.inherit())
    return 0


def profile(flags: argparse.Namespace) -> int:
    """Measures a new profile, even if one is cached, and prints it."""
    settings = settings_from(flags)
    check_outputs([flags.output, flags.sheet], input_files(flags, settings))
    measured, runtime = _measure(settings, needs_sheet=bool(flags.sheet))
    if flags.output:
        write_json(flags.output, measured.model_dump(mode="json"))
    if flags.json:
        print_json(measured.model_dump(mode="json"))
    elif isinstance(measured, Profile):
        _print_profile(measured, runtime)
    else:
        _print_network_profile(measured, runtime)
    if isinstance(measured, Profile) and not _reason_for_no_sheet(runtime):
        _write_sheet(measured, runtime, flags.sheet)
    return 0


def _reason_for_no_sheet(runtime: Runtime) -> str | None:
    if not runtime.gpus:
        return "a device sheet describes GPUs, and this profile is of a CPU"
    if len({gpu.name for gpu in runtime.gpus}) > 1:
        return "a device sheet describes GPUs of one kind; choose some with --devices"
    if runtime.dtype == "float32" or runtime.spec.quantization:
        return "a device sheet is fitted to 16-bit weights; give --dtype float16 or bfloat16"
    return None


def _write_sheet(measured: Profile, runtime: Runtime, path: Path | None) -> None:
    """Writes the GPUs' sheet to `path`, or else beside the cached profiles."""
    sheet = sheet_of(measured, runtime.spec, runtime.gpus, f"xgpt {version('xgpt')}")
    unmeasured = "The links between machines are" if len(runtime.gpus) > 1 else "All links are"
    text = format_sheet(
        sheet, [f"Fitted by xgpt profile to a model of shape {measured.model}.", f"{unmeasured} the A40's."]
    )
    if path:
        write_text(path, text)
    else:
        path = cache_path("sheet", measured.device, measured.model).with_suffix(".toml")
        try:
            write_text(path, text)
        except InvalidRequest as error:
            log.warning("%s; --sheet FILE names another place", error)
            return
    log.info("wrote the device sheet; plan with it as in --cluster %s:%d", path, len(runtime.gpus))


def _measure(settings: Settings, *, needs_sheet: bool) -> tuple[Profile | NetworkProfile, Runtime]:
    """Profiles this machine, or with --ray the cluster's machines and the links between them."""
    if settings.ray is None:
        deployment = Deployment(settings, weights=False)
        if needs_sheet and (reason := _reason_for_no_sheet(deployment.runtime)):
            raise InvalidRequest(f"--sheet: {reason}")
        return deployment.profile(fresh=True), deployment.runtime
    if needs_sheet:
        raise InvalidRequest("--sheet describes this machine's GPUs, so give no --ray")
    from xgpt.serving.ray.deployment import RayDeployment  # Ray is an optional dependency

    ray_deployment = RayDeployment(settings, weights=False)
    return ray_deployment.network(fresh=True), ray_deployment.runtime


def _print_network_profile(measured: NetworkProfile, runtime: Runtime) -> None:
    for machine in measured.machines:
        print(f"The machine {machine.host}")
        _print_profile(machine.profile, runtime)
    links = [
        (machine.host, peer_host, figure(1e3 * link.latency_s), figure(link.bytes_per_s / 1e6))
        for machine in measured.machines
        for peer_host, link in machine.links.items()
    ]
    print_table(links, ("measured with encryption, from", "to", "ms", "MB/s"))


def _print_profile(measured: Profile, runtime: Runtime) -> None:
    """Prints a selection of the measured times, with a column for each worker count and tensor-parallel degree."""
    identity = [
        (name, getattr(measured, name)) for name in ("model", "dtype", "quantization", "draft", "device", "kernels")
    ]
    print_table([(name, value) for name, value in identity if value])
    times_by_column = {}
    for workers, split in sorted(measured.splits.items()):
        for degree, times in sorted(split.items()):
            tp_suffix = f", tp {degree}" if degree > 1 else ""
            times_by_column[runtime.name(workers) + tp_suffix] = times
    rows = []
    for title, field, size in _PROFILE_ROWS:
        cells = [_format_ms(getattr(times, field), size) for times in times_by_column.values()]
        rows.append((title, *cells))
    if measured.draft:
        draft_cells = [_format_ms(times.draft.pass_s if times.draft else None, 1) for times in times_by_column.values()]
        rows.append(("a pass of the draft model, rows: 1", *draft_cells))
    print_table(rows, ("measured, ms", *times_by_column))


def _format_ms(seconds_by_size: dict[int, float] | None, size: int) -> str:
    """Returns the time for `size` in milliseconds, or a dash if it was not measured."""
    if not seconds_by_size or size not in seconds_by_size:
        return figure(None)
    return figure(1e3 * seconds_by_size[size])
