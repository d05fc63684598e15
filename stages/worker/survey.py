"""A short-lived program that inspects this machine's GPUs or checks its kernels, for a process without torch.

The program reads an `Inquiry` from standard input, and prints a `Survey` as its last line.
"""

import gc
import sys
from typing import get_args

import torch

from xgpt.core.device import GPU, Device, Finding, Kernels
from xgpt.core.errors import Error
from xgpt.core.formats import DType
from xgpt.stages.backends.interface import ModelSizes
from xgpt.stages.backends.selection import open_device
from xgpt.transport.stage_messages import Inquiry, Survey

_TYPICAL_MODEL = ModelSizes(hidden=4096, head_size=128, has_large_activations=False)  # for the self-check


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _describe_gpu(index: int, gpu_count: int) -> GPU:
    """Opens a GPU and describes it. Its free memory is what remains beside one CUDA context."""
    properties = torch.cuda.get_device_properties(index)
    problem = None
    free_bytes = 0
    try:
        torch.cuda.set_device(index)
        torch.ones(1, device=torch.device("cuda", index)).item()  # fails on a GPU that this torch has no code for
        free_bytes = torch.cuda.mem_get_info(index)[0]
    except RuntimeError as error:
        problem = _first_line(error)
    peers = [other for other in range(gpu_count) if other != index and torch.cuda.can_device_access_peer(index, other)]
    return GPU(
        index=index,
        name=properties.name,
        capability=(properties.major, properties.minor),
        total_bytes=properties.total_memory,
        free_bytes=free_bytes,
        peers=peers,
        problem=problem,
    )


def _survey_gpus(indices: tuple[int, ...]) -> Survey:
    """Describes the GPUs with these indices and opens no others. Without indices, it describes all GPUs."""
    if not torch.version.cuda:
        return Survey(problem=f"torch {torch.__version__} is built without CUDA")
    versions = {"torch's CUDA": torch.version.cuda}
    if torch.distributed.is_nccl_available():
        versions["NCCL"] = ".".join(map(str, torch.cuda.nccl.version()))  # type: ignore[no-untyped-call]
    try:
        torch.cuda.init()  # type: ignore[no-untyped-call]
    except RuntimeError as error:
        return Survey(versions=versions, problem=_first_line(error))
    count = torch.cuda.device_count()
    missing = [index for index in indices if index >= count]
    if missing:
        return Survey(versions=versions, problem=f"there is no cuda:{missing[0]}; torch sees {count}, numbered from 0")
    return Survey(versions=versions, gpus=[_describe_gpu(index, count) for index in indices or range(count)])


def _check_kernels(device: Device, kernels: Kernels) -> Survey:
    """Runs the self-check in every dtype. After an error, the survey holds the findings up to that point."""
    findings: dict[DType, list[Finding]] = {}
    try:
        with torch.inference_mode():
            choose_backend = open_device(device, kernels)
            for dtype in get_args(DType):
                findings[dtype] = choose_backend(dtype, _TYPICAL_MODEL)[1]
    except (Error, RuntimeError) as error:
        return Survey(findings=findings, problem=_first_line(error))
    return Survey(findings=findings)


def main() -> None:
    inquiry = Inquiry.model_validate_json(sys.stdin.read())
    survey = _survey_gpus(inquiry.gpus) if inquiry.check is None else _check_kernels(*inquiry.check)
    print("\n" + survey.model_dump_json(), flush=True)
    gc.freeze()  # the interpreter would otherwise collect all of torch's objects at its exit


if __name__ == "__main__":
    main()
