"""Chooses the kernels: for a CPU, the fastest build that it runs."""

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

_BUILDS = ("portable", "avx2", "avx512")  # in the order of vector_level() in threads.c


def native_kernels() -> list[Kernels]:
    """The builds that are installed and can run here, the fastest last."""
    folder = Path(str(files("xgpt"))) / "stages" / "backends" / "cpu"
    built = {name: path for name in _BUILDS for path in sorted(folder.glob(f"kernels_{name}.*so"))}
    try:
        level = ctypes.CDLL(str(built["portable"])).vector_level()
    except (KeyError, OSError):
        return []
    return [
        Kernels(name=name, version=hashlib.sha256(path.read_bytes()).hexdigest()[:12], library=str(path))
        for name, path in built.items()
        if _BUILDS.index(name) <= level
    ]


def choose_kernels() -> Kernels:
    """XGPT_KERNELS overrides the choice."""
    choices = {
        kernels.name: kernels for kernels in [Kernels(name="torch", version=version("torch")), *native_kernels()]
    }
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


def cupy_versions() -> dict[str, str]:
    """By the name of the package, which is another for each CUDA."""
    return {found.name: found.version for found in distributions() if (found.name or "").startswith("cupy")}


def gpu_kernels() -> Kernels:
    """Of XGPT_KERNELS, only `torch` concerns a GPU."""
    if os.environ.get("XGPT_KERNELS") == "torch":
        return Kernels(name="torch", version=version("torch"))
    parts = (files("xgpt") / "cuda" / "pages.cu").read_text(), version("torch"), cupy_versions()
    return Kernels(name="cuda", version=hashlib.sha256(repr(parts).encode()).hexdigest()[:12])
