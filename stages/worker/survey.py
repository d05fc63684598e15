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
from xgpt.core.memory import Pool
from xgpt.core.model import ModelSpec, Rope
from xgpt.core.tensors import whole
from xgpt.cuda.graphs import GraphPool
from xgpt.stages.backends.interface import Backend, ModelSizes
from xgpt.stages.backends.selection import open_device
from xgpt.stages.backends.selfcheck import TRIAL_FORMATS
from xgpt.stages.model.capture import capture_graphs
from xgpt.stages.model.random_weights import random_weights
from xgpt.stages.model.runner import StageRunner
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Inquiry, Survey

# For the self-check.
_TYPICAL_MODEL = ModelSizes(4096, 128, has_large_activations=False, formats=TRIAL_FORMATS, has_experts=True)
_SMALL_MODEL = ModelSpec(
    layers=2,
    hidden=256,
    heads=4,
    kv_heads=2,
    head_size=128,
    feed_forward=512,
    vocabulary=256,
    context=1024,
    norm_epsilon=1e-5,
    activation="silu",
    tied_embeddings=True,
    rope=Rope(frequencies=tuple(0.87**pair for pair in range(64))),
)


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


def _check_graphs(backend: Backend) -> Finding:
    spec = _SMALL_MODEL
    weights = random_weights(spec, backend.dtype)
    return capture_graphs(
        StageRunner(spec, backend, weights, whole(spec), Pool(1, backend.page_tokens), Group()), GraphPool()
    )


def _check_kernels(device: Device, kernels: Kernels) -> Survey:
    """Runs the self-check in every dtype. After an error, the survey holds the findings up to that point."""
    findings: dict[DType, list[Finding]] = {}
    try:
        with torch.inference_mode():
            choose_backend = open_device(device, kernels)
            for dtype in get_args(DType):
                backend, findings[dtype] = choose_backend(dtype, _TYPICAL_MODEL)
                if kernels.has_graphs:
                    findings[dtype].append(_check_graphs(backend))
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
