"""Builds the CUDA kernels' source for the host CPU."""

import atexit
import ctypes
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

SHARED = ("-shared", "-fPIC", "-O2")
SANITIZED = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g")


@cache
def build(code, flags):
    folder = Path(tempfile.mkdtemp(prefix="xgpt-kernels-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder / "kernels.cu").write_text(code)
    shim = Path(__file__).with_name("shim.cpp")
    subprocess.run(["c++", "-std=c++17", *flags, "-I", folder, shim, "-o", folder / "built"], check=True)
    return folder / "built"


def raw_kernel(library, name):
    """Returns a function that launches the kernel, with the signature of CuPy's `RawKernel`."""
    launch = ctypes.CDLL(str(library)).launch

    def call(grid, block, arguments):
        values = [*grid, *block, *map(int, arguments)]
        assert not launch(name.encode(), (ctypes.c_longlong * len(values))(*values)), "CUDA would refuse this launch"

    return call
