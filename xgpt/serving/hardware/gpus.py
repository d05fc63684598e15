"""Finds the GPUs. A subprocess queries torch, so that the GPUs are numbered as the workers will see them."""

import ctypes
import logging
import os
import subprocess
import sys

from xgpt.core.device import GPU
from xgpt.core.errors import InvalidRequest
from xgpt.core.settings import Settings
from xgpt.serving.executor.fork_server import WORKER_ENVIRONMENT
from xgpt.transport.stage_messages import Inquiry, Survey

log = logging.getLogger(__name__)

_SURVEY_TIMEOUT_S = 300


def run_survey(inquiry: Inquiry) -> Survey:
    """Runs the inquiry in a subprocess. A crash or a hang in the driver is returned as the survey's `problem`."""
    command = [sys.executable, "-P", "-m", "xgpt.stages.worker.survey"]
    try:
        process = subprocess.run(
            command,
            input=inquiry.model_dump_json(),
            capture_output=True,
            text=True,
            errors="replace",
            env=WORKER_ENVIRONMENT | dict(os.environ),
            timeout=_SURVEY_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:
        return Survey(problem=f"torch gave no answer in {_SURVEY_TIMEOUT_S} s")
    try:
        return Survey.model_validate_json(process.stdout.strip().rpartition("\n")[2])
    except ValueError:
        problem = f"Python ended with status {process.returncode}"
        last_line = process.stderr.strip().rpartition("\n")[2]
        return Survey(problem=f"{problem}: {last_line}" if last_line else problem)


def has_driver() -> bool:
    """Returns whether the CUDA driver is installed and GPUs are not hidden. This is much faster than asking torch."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


def find_gpus(settings: Settings) -> tuple[GPU, ...]:
    """Returns the GPUs that --devices selects, or none if the CPU is to be used.

    With `auto`, an unusable GPU is skipped with a warning. Otherwise it raises `InvalidRequest`.
    """
    if settings.devices.startswith("cpu") or (settings.devices == "auto" and not has_driver()):
        return ()
    survey = run_survey(Inquiry(gpus=settings.gpus))
    usable = tuple(gpu for gpu in survey.gpus if not gpu.problem)
    problems = survey.problems
    if settings.devices != "auto" and (problems or not usable):
        raise InvalidRequest(f"cannot use --devices {settings.devices}: {'; '.join(problems) or 'torch sees no GPU'}")
    for problem in problems:
        log.warning("%s; going on %s", problem, "without that GPU" if usable else "with the CPU, as --devices cpu does")
    return usable
