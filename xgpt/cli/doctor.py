"""Implements `xgpt doctor`, which checks the kernels and prints the versions and topology for a bug report."""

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
from xgpt.core.device import Device, Finding, Kernels
from xgpt.core.settings import Settings
from xgpt.core.units import format_bytes
from xgpt.serving.hardware.gpus import has_driver, run_survey
from xgpt.serving.hardware.kernels import choose_kernels, gpu_kernels, gpu_library_versions
from xgpt.serving.host import machine
from xgpt.transport.stage_messages import Inquiry, Survey

_REPORTED_PACKAGES = ("xgpt", "torch", "numpy", "pyzmq", "transformers")
# The report shows the environment variables whose names start with one of these.
_REPORTED_VARIABLES = (
    "XGPT_KERNELS",
    "XGPT_CUDA_GRAPHS",
    "CUDA_VISIBLE_DEVICES",
    "CUDA_DEVICE_ORDER",
    "NCCL_",
    "CUPY_",
    "PYTORCH_",
    "TORCH_",
    "TRITON_",
)


def _nvidia_smi(*arguments: str) -> str | None:
    """Returns the output of nvidia-smi without its terminal styles and its legend, or None if the command fails."""
    with suppress(OSError, subprocess.SubprocessError):
        text = subprocess.run(["nvidia-smi", *arguments], capture_output=True, text=True, timeout=30, check=True).stdout
        plain_text = re.sub(r"\x1b\[\d*m", "", text)
        return plain_text.partition("Legend:")[0].rstrip()
    return None


def _check_kernels(device: Device, kernels: Kernels) -> list[dict[str, Any]]:
    """Compares a device's kernels with the reference, and returns a row for each dtype and kernel.

    The check runs in a process of its own, because a faulty kernel may crash it.
    """
    device_name = "cpu" if device.gpu is None else device.name

    def row(dtype: str | None, finding: Finding) -> dict[str, Any]:
        return {"device": f"{device_name}, {kernels.name}", "dtype": dtype, **finding.model_dump()}

    if kernels.name == "torch":
        return [row(None, Finding(kernel="all", state="unused", detail="it runs the reference"))]
    survey = run_survey(Inquiry(check=(device, kernels)))
    rows = [row(dtype, finding) for dtype, findings in survey.findings.items() for finding in findings]
    if survey.problem:
        rows.append(row(None, Finding(kernel="the check", state="failed", detail=survey.problem)))
    return rows


def _versions(survey: Survey, *, uses_gpus: bool) -> dict[str, str]:
    versions = {name: version(name) for name in _REPORTED_PACKAGES} | survey.versions | gpu_library_versions()
    if uses_gpus:
        driver_versions = _nvidia_smi("--query-gpu=driver_version", "--format=csv,noheader")
        if driver_versions:
            versions["NVIDIA driver"] = driver_versions.split()[0]  # the output has a line for each GPU
    return versions | {"Python": platform.python_version(), "system": platform.platform()}


def _build_report(settings: Settings) -> dict[str, Any]:
    """Runs the checks, and returns the object that `xgpt doctor --json` prints."""
    cpu = machine.usable_device()
    gpus_only = settings.devices.startswith("cuda")
    uses_gpus = gpus_only or (settings.devices == "auto" and has_driver())
    survey = run_survey(Inquiry(gpus=settings.gpus)) if uses_gpus else Survey()
    versions = _versions(survey, uses_gpus=uses_gpus)
    checks = [] if gpus_only else _check_kernels(cpu, choose_kernels())
    for gpu in survey.gpus:
        if not gpu.problem:
            checks += _check_kernels(cpu.model_copy(update={"gpu": gpu.index}), gpu_kernels())
    environment = {name: value for name, value in sorted(os.environ.items()) if name.startswith(_REPORTED_VARIABLES)}
    return {
        "ok": not survey.problems and all(check["state"] != "failed" for check in checks),
        "versions": versions,
        "environment": environment,
        "cpu": f"{machine.describe(cpu)}; {format_bytes(machine.available_memory())} available",
        "gpus": [gpu.model_dump(mode="json") for gpu in survey.gpus],
        "topology": _nvidia_smi("topo", "-m") if survey.gpus else None,
        "checks": checks,
        "problems": survey.problems,
    }


def _describe_gpu(gpu: dict[str, Any]) -> str:
    major, minor = gpu["capability"]
    memory = f"{format_bytes(gpu['free_bytes'])} of {format_bytes(gpu['total_bytes'])} free"
    peers = ", ".join(map(str, gpu["peers"])) or "none"
    return f"{gpu['name']}, capability {major}.{minor}; {memory}; direct peers: {peers}"


def _print_report(report: dict[str, Any]) -> None:
    gpu_rows = [(f"cuda:{gpu['index']}", _describe_gpu(gpu)) for gpu in report["gpus"]] or [("GPUs", "none in use")]
    print_table([*report["versions"].items(), *report["environment"].items(), ("cpu", report["cpu"]), *gpu_rows])
    if report["topology"]:
        print(report["topology"], end="\n\n")
    if report["checks"]:
        header = ("device, kernels", "type", "kernel", "against the reference", "")
        print_table([[value or "" for value in check.values()] for check in report["checks"]], header)
    for problem in report["problems"]:
        print(f"No use of a GPU: {problem}")
    failures = [check for check in report["checks"] if check["state"] == "failed"]
    if failures:
        print(f"{len(failures)} failed. A worker makes the same checks, and serves with no kernel that fails them.")
    elif report["ok"]:
        print("Every kernel in use agrees with the reference.")


def doctor(flags: argparse.Namespace) -> int:
    """Prints the report, and returns 1 if a kernel has failed or a GPU cannot be used."""
    flags.model = ""  # the settings require a model, but the checks use none
    report = _build_report(settings_from(flags))
    if flags.json:
        print_json(report)
    else:
        _print_report(report)
    return 0 if report["ok"] else 1
