"""Builds the native CPU kernels, once for each instruction set. All else is in setup.cfg."""

import platform
from glob import glob

from setuptools import Extension, setup

FLAGS = ["-O3", "-g0", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-pthread"]
VARIANTS: dict[str, list[str]] = {"portable": []}
if platform.machine() == "x86_64":
    VARIANTS["avx2"] = ["-mavx2", "-mfma", "-mf16c"]
    VARIANTS["avx512"] = [*VARIANTS["avx2"], "-mavx512f", "-mavx512bw", "-mavx512vnni"]
elif platform.machine() == "aarch64":
    VARIANTS["neon"] = ["-march=armv8.2-a+dotprod"]

setup(
    ext_modules=[
        # Plain shared libraries for ctypes, so neither Python's nor torch's headers are needed.
        Extension(
            f"xgpt.stages.backends.cpu.kernels_{name}",
            sources=sorted(glob("stages/backends/cpu/*.c")),
            depends=sorted(glob("stages/backends/cpu/*.h")),
            extra_compile_args=[*FLAGS, *flags],
            libraries=["m", "pthread"],
            optional=True,  # without a compiler, xgpt runs on torch
        )
        for name, flags in VARIANTS.items()
    ],
    # The variants share their object files' names, so they must be built in turn.
    options={"build_ext": {"parallel": 0}},
)
