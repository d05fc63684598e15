"""Loads the native builds that this processor runs, and the AVX-512 build in emulation if it is not among them."""

import os
import platform
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pytest

from xgpt.core.device import Device
from xgpt.serving.hardware.kernels import native_kernels
from xgpt.stages.backends.cpu import binding

SOURCES = Path(binding.__file__).parent
PROCESSORS = Path(__file__).parent / "stages" / "backends" / "processors"
_PATHS = {kernels.name: kernels.library for kernels in native_kernels()}
NATIVE_BUILDS = list(_PATHS)
BUILDS = NATIVE_BUILDS + (["emulated avx512"] if platform.machine() == "x86_64" and "avx512" not in _PATHS else [])


@cache
def _emulated_avx512():
    """Returns an open file with the library."""
    built = tempfile.NamedTemporaryFile(suffix=".so")  # noqa: SIM115
    if subprocess.run(["cc", "-xc", "-fsyntax-only", "-"], input=b"_Float16 half;", capture_output=True).returncode:
        pytest.skip("this C compiler has no _Float16, which the emulation of AVX-512 needs")
    flags = ["-O1", "-std=gnu11", "-w", "-Wno-psabi", "-shared", "-fPIC", "-include", PROCESSORS / "avx512.h"]
    subprocess.run(["cc", *flags, *SOURCES.glob("*.c"), "-o", built.name, "-lm", "-lpthread"], check=True)
    return built


@cache
def library(build, threads):
    """Loads a copy of a build, because each copy has a thread pool of its own."""
    with tempfile.NamedTemporaryFile(suffix=".so") as copy:
        loaded = binding.load(shutil.copy(_PATHS.get(build) or _emulated_avx512().name, copy.name))
        allowed = os.sched_getaffinity(0)
        binding.start_threads(loaded, Device(processors=(sorted(allowed) * threads)[:threads], threads=threads))
        os.sched_setaffinity(0, allowed)
        loaded.file = os.dup(copy.fileno())  # or the next copy may get this inode, and count as loaded
    return loaded
