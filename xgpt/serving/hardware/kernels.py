"""Chooses the kernels: the fastest native build that this CPU supports, the CUDA kernels, or plain torch."""

import ctypes
import hashlib
import logging
import os
from importlib.metadata import distributions, version
from importlib.resources import files
from pathlib import Path

from xgpt.core.device import Kernels
from xgpt.core.errors import InvalidRequest

log = logging.getLogger(__name__)

_BUILDS = {"portable": 0, "neon": 1, "avx2": 1, "avx512": 2}  # the vector_level() of threads.c that each build needs


def native_kernels() -> list[Kernels]:
    """Returns the native CPU builds that are installed and that this CPU supports, the fastest last."""
    folder = Path(str(files("xgpt"))) / "stages" / "backends" / "cpu"
    built = {name: path for name in _BUILDS for path in sorted(folder.glob(f"kernels_{name}.*so"))}
    try:
        vector_level = ctypes.CDLL(str(built["portable"])).vector_level()
    except (KeyError, OSError):
        return []
    return [
        Kernels(name=name, version=hashlib.sha256(path.read_bytes()).hexdigest()[:12], library=str(path))
        for name, path in built.items()
        if _BUILDS[name] <= vector_level
    ]


def _torch_kernels() -> Kernels:
    return Kernels(name="torch", version=version("torch"))


def choose_kernels() -> Kernels:
    """Returns the fastest kernels for this CPU, unless the environment variable XGPT_KERNELS names others."""
    choices = {kernels.name: kernels for kernels in [_torch_kernels(), *native_kernels()]}
    if wanted := os.environ.get("XGPT_KERNELS"):
        if wanted not in choices:
            raise InvalidRequest(f"XGPT_KERNELS is {wanted!r}, but this installation can run {', '.join(choices)}")
        return choices[wanted]
    if len(choices) == 1:
        log.warning(
            "the native CPU kernels are not built, so xgpt runs on the slower torch backend; "
            "install a C compiler, then install xgpt again"
        )
    return list(choices.values())[-1]


def gpu_library_versions() -> dict[str, str]:
    """Returns the version of each installed package of CuPy and Triton. Each CUDA version has its own CuPy."""
    packages = (package for package in distributions() if (package.name or "").startswith(("cupy", "triton")))
    return dict(sorted((package.name, package.version) for package in packages))


def gpu_kernels() -> Kernels:
    """Returns the CUDA kernels, or torch's if XGPT_KERNELS is `torch`. Its other values apply only to CPUs."""
    if os.environ.get("XGPT_KERNELS") == "torch":
        return _torch_kernels()
    package = files("xgpt")
    sources = ("cuda/pages.cu", "stages/backends/gpu/attention_kernels.py", "stages/backends/gpu/product_kernels.py")
    build_inputs = ([(package / name).read_text() for name in sources], version("torch"), gpu_library_versions())
    name = "cuda-eager" if os.environ.get("XGPT_CUDA_GRAPHS") == "0" else "cuda"
    return Kernels(name=name, version=hashlib.sha256(repr(build_inputs).encode()).hexdigest()[:12])
