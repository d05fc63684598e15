"""Finds the GPUs. A process of its own asks torch, so they are numbered as the workers will see them."""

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

_ANSWER_S = 300


def inquire(inquiry: Inquiry) -> Survey:
    """Even a crash or a hang in the driver comes back as a survey, with a `problem`."""
    command = [sys.executable, "-P", "-m", "xgpt.stages.worker.survey"]
    try:
        done = subprocess.run(
            command,
            input=inquiry.model_dump_json(),
            capture_output=True,
            text=True,
            errors="replace",
            env=WORKER_ENVIRONMENT | dict(os.environ),
            timeout=_ANSWER_S,
        )
    except subprocess.TimeoutExpired:
        return Survey(problem=f"torch gave no answer in {_ANSWER_S} s")
    try:
        return Survey.model_validate_json(done.stdout.strip().rpartition("\n")[2])
    except ValueError:
        cause = done.stderr.strip().rpartition("\n")[2]
        return Survey(problem=f"Python ended with status {done.returncode}" + f": {cause}" * bool(cause))


def has_driver() -> bool:
    """Without one, a start need not wait for torch to say so."""
    try:
        return os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1") and bool(ctypes.CDLL("libcuda.so.1"))
    except OSError:
        return False


def find_gpus(settings: Settings) -> tuple[GPU, ...]:
    """Under `auto` it passes over those that cannot be used, and says why."""
    if settings.devices.startswith("cpu") or (settings.devices == "auto" and not has_driver()):
        return ()
    survey = inquire(Inquiry(gpus=settings.gpus))
    usable, problems = tuple(gpu for gpu in survey.gpus if not gpu.problem), survey.problems
    if settings.devices != "auto" and (problems or not usable):
        raise InvalidRequest(f"cannot use --devices {settings.devices}: {'; '.join(problems) or 'torch sees no GPU'}")
    for problem in problems:
        log.warning("%s; going on %s", problem, "without that GPU" if usable else "with the CPU, as --devices cpu does")
    return usable
