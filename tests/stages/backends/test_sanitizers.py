"""The tests of the C kernels once more, on builds with the address and undefined-behaviour sanitizers."""

import os
import runpy
import shutil
import subprocess
import sys
from unittest.mock import patch

import pytest

from tests.kernels import NATIVE_BUILDS
from tests.support import ROOT

SANITIZED = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-shared", "-fPIC"]
KERNELS = "stages/backends/cpu"
TESTS = [
    *(f"tests/stages/backends/test_{name}.py" for name in ("kernels", "quantized_kernels", "experts", "selfcheck")),
    *(f"tests/stages/model/test_{name}.py" for name in ("models", "quantized_models")),
]
# It asks for the norms of two rows, and has only one.
OVERRUN = """
import ctypes, torch
from tests.kernels import binding, library
row = torch.ones(64).data_ptr
norm = binding.NormStruct(weight=row(), width=64)
library("portable", 1).norm(ctypes.byref(norm), row(), row(), 2)
"""

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3600)]


def runtime_library(name):
    return subprocess.check_output(["cc", f"-print-file-name={name}"], text=True).strip()


@pytest.fixture(scope="module")
def run_sanitized(tmp_path_factory):
    """Returns a function that runs Python in a copy of the project whose kernels are sanitized."""
    if not os.path.isabs(runtime_library("libasan.so")):
        pytest.skip("this C compiler has no libasan")
    copy = tmp_path_factory.mktemp("sanitized") / "project"
    shutil.copytree(ROOT, copy, symlinks=True, ignore=shutil.ignore_patterns(".*", "*.so", "*.egg-info", "build"))
    with patch("setuptools.setup"):
        setup = runpy.run_path(ROOT / "setup.py")
    for name in NATIVE_BUILDS:
        flags = [*setup["FLAGS"], *setup["VARIANTS"][name], *SANITIZED]
        sources = (copy / KERNELS).glob("*.c")
        subprocess.run(["cc", *flags, *sources, "-o", copy / KERNELS / f"kernels_{name}.so", "-lm"], check=True)
    environment = os.environ | {
        # The sanitizer must find the C++ library at its start, or torch's exceptions abort.
        "LD_PRELOAD": f"{runtime_library('libasan.so')} {runtime_library('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0:detect_odr_violation=0",  # Python leaks at exit; tests load copies of a build
        "PYTHONPATH": str(copy),
    }
    return lambda *arguments: subprocess.run(
        [sys.executable, *arguments], cwd=copy, env=environment, capture_output=True, text=True
    )


def test_the_sanitizer_sees_a_kernel_overrun_a_tensor(run_sanitized):
    assert "heap-buffer-overflow" in run_sanitized("-c", OVERRUN).stderr


@pytest.mark.parametrize("path", TESTS)
def test_no_kernel_leaves_its_buffers_or_has_undefined_behaviour(run_sanitized, path):
    done = run_sanitized("-m", "pytest", "--quiet", "--capture=sys", "--timeout=0", "-m", "not slow", path)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[:6000]
