"""`xgpt doctor`: the workers' self-check, with the versions and the topology that a bug report needs."""

import argparse
import os
import platform
import re
import subprocess
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from xgpt.cli.flags import settings_from
from xgpt.cli.tables import print_json, print_table
from xgpt.core.device import Device, Kernels
from xgpt.core.settings import Settings
from xgpt.core.units import format_bytes
from xgpt.serving.hardware.gpus import has_driver, inquire
from xgpt.serving.hardware.kernels import choose_kernels, cupy_versions, gpu_kernels
from xgpt.serving.host import machine
from xgpt.transport.stage_messages import Inquiry, Survey

_PACKAGES = ("xgpt", "torch", "numpy", "pyzmq", "transformers")
_SETTINGS = ("XGPT_KERNELS", "CUDA_VISIBLE_DEVICES", "CUDA_DEVICE_ORDER", "NCCL_", "CUPY_", "PYTORCH_", "TORCH_")


def _nvidia_smi(*arguments: str) -> str | None:
    with suppress(OSError, subprocess.SubprocessError):
        text = subprocess.run(["nvidia-smi", *arguments], capture_output=True, text=True, timeout=30, check=True).stdout
        return re.sub(r"\x1b\[\d*m", "", text).partition("Legend:")[0].rstrip()
    return None


def _checks(device: Device, kernels: Kernels) -> list[dict[str, Any]]:
    """Each device in a process of its own, which a kernel may well bring down."""
    where = {"device": f"{'cpu' if device.gpu is None else device.name}, {kernels.name}"}
    if kernels.name == "torch":
        return [where | {"dtype": None, "kernel": "all", "state": "unused", "detail": "it runs the reference"}]
    survey = inquire(Inquiry(check=(device, kernels)))
    rows = [where | {"dtype": dtype} | one.model_dump() for dtype, own in survey.findings.items() for one in own]
    broken = where | {"dtype": None, "kernel": "the check", "state": "failed", "detail": survey.problem}
    return [*rows, broken] if survey.problem else rows


def _examine(settings: Settings) -> dict[str, Any]:
    host, on_gpus = machine.usable_device(), settings.devices.startswith("cuda")
    on_gpus |= settings.devices == "auto" and has_driver()
    survey = inquire(Inquiry(gpus=settings.gpus)) if on_gpus else Survey()
    versions = {name: version(name) for name in _PACKAGES} | survey.versions | cupy_versions()
    if on_gpus and (drivers := _nvidia_smi("--query-gpu=driver_version", "--format=csv,noheader")):
        versions["NVIDIA driver"] = drivers.split()[0]
    checks = [] if settings.devices.startswith("cuda") else _checks(host, choose_kernels())
    for gpu in survey.gpus:
        checks += [] if gpu.problem else _checks(host.model_copy(update={"gpu": gpu.index}), gpu_kernels())
    return {
        "ok": not survey.problems and all(check["state"] != "failed" for check in checks),
        "versions": versions | {"Python": platform.python_version(), "system": platform.platform()},
        "environment": {name: value for name, value in sorted(os.environ.items()) if name.startswith(_SETTINGS)},
        "cpu": f"{machine.describe(host)}; {format_bytes(machine.available_memory())} available",
        "gpus": [gpu.model_dump(mode="json") for gpu in survey.gpus],
        "topology": _nvidia_smi("topo", "-m") if survey.gpus else None,
        "checks": checks,
        "problems": survey.problems,
    }


def _print(found: dict[str, Any]) -> None:
    gpus = [
        (
            f"cuda:{gpu['index']}",
            "{name}, capability {capability[0]}.{capability[1]}; ".format(**gpu)
            + f"{format_bytes(gpu['free_bytes'])} of {format_bytes(gpu['total_bytes'])} free; "
            + f"direct peers: {', '.join(map(str, gpu['peers'])) or 'none'}",
        )
        for gpu in found["gpus"]
    ]
    devices = [("cpu", found["cpu"]), *(gpus or [("GPUs", "none in use")])]
    print_table([*found["versions"].items(), *found["environment"].items(), *devices])
    if found["topology"]:
        print(found["topology"], end="\n\n")
    if found["checks"]:
        header = ("device, kernels", "type", "kernel", "against the reference", "")
        print_table([[value or "" for value in check.values()] for check in found["checks"]], header)
    for problem in found["problems"]:
        print(f"No use of a GPU: {problem}")
    if failed := sum(check["state"] == "failed" for check in found["checks"]):
        print(f"{failed} failed. A worker makes the same checks, and serves with no kernel that fails them.")
    elif found["ok"]:
        print("Every kernel in use agrees with the reference.")


def doctor(flags: argparse.Namespace) -> int:
    flags.model = ""  # it needs none
    found = _examine(settings_from(flags))
    (print_json if flags.json else _print)(found)
    return 0 if found["ok"] else 1
