"""Looks at this machine's GPUs and kernels for a process that imports no torch.

It reads an `Inquiry` from standard input, and prints a `Survey` as its last line.
"""

import sys
from typing import get_args

import torch

from xgpt.core.device import GPU, Finding
from xgpt.core.errors import Error
from xgpt.core.model import DType
from xgpt.stages.backends.interface import Sizes
from xgpt.stages.backends.selection import open_device
from xgpt.transport.stage_messages import Inquiry, Survey

_USUAL = Sizes(hidden=4096, head_size=128, has_encoder=False)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _gpu(index: int, count: int) -> GPU:
    """Its free memory is what is left beside one context."""
    found, problem, free_bytes = torch.cuda.get_device_properties(index), None, 0
    try:
        torch.cuda.set_device(index)
        torch.ones(1, device=torch.device("cuda", index)).item()  # fails on a card that this torch has no code for
        free_bytes = torch.cuda.mem_get_info(index)[0]
    except RuntimeError as error:
        problem = _first_line(error)
    return GPU(
        index=index,
        name=found.name,
        capability=(found.major, found.minor),
        total_bytes=found.total_memory,
        free_bytes=free_bytes,
        peers=[other for other in range(count) if other != index and torch.cuda.can_device_access_peer(index, other)],
        problem=problem,
    )


def _look(wanted: tuple[int, ...]) -> Survey:
    """It opens no GPU that was not asked for."""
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
    if absent := [index for index in wanted if index >= count]:
        return Survey(versions=versions, problem=f"there is no cuda:{absent[0]}; torch sees {count}, numbered from 0")
    return Survey(versions=versions, gpus=[_gpu(index, count) for index in wanted or range(count)])


def main() -> None:
    inquiry = Inquiry.model_validate_json(sys.stdin.read())
    if inquiry.check is None:
        survey = _look(inquiry.gpus)
    else:
        findings: dict[DType, list[Finding]] = {}
        try:
            with torch.inference_mode():
                choose = open_device(*inquiry.check)
                for dtype in get_args(DType):
                    findings[dtype] = choose(dtype, _USUAL)[1]
            survey = Survey(findings=findings)
        except (Error, RuntimeError) as error:
            survey = Survey(findings=findings, problem=_first_line(error))
    print("\n" + survey.model_dump_json(), flush=True)


if __name__ == "__main__":
    main()
