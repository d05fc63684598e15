"""The NEON build's quantized kernels, cross-compiled and run under qemu-user, against the torch reference."""

import platform
import shutil
import subprocess

import numpy as np
import pytest
import torch

from tests.kernels import PROCESSORS, SOURCES
from tests.quantized import FORMATS, assert_product, exact_inputs, extreme_case
from xgpt.stages.backends.cpu.binding import StorageType
from xgpt.stages.backends.quantized import LEVELS, random_matrix

COMPILER, EMULATOR = "aarch64-linux-gnu-gcc", "qemu-aarch64"
PANEL = 8
pytestmark = [
    pytest.mark.skipif(platform.machine() == "aarch64", reason="the other tests run this build natively"),
    pytest.mark.skipif(not all(map(shutil.which, (COMPILER, EMULATOR))), reason=f"needs {COMPILER} and {EMULATOR}"),
]


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    path = tmp_path_factory.mktemp("neon") / "product"
    flags = ["-O3", "-std=gnu11", "-ffp-contract=fast", "-march=armv8.2-a+dotprod", "-static", "-I", SOURCES]
    subprocess.run([COMPILER, *flags, *SOURCES.glob("*.c"), PROCESSORS / "product.c", "-o", path, "-lm"], check=True)
    return path


def in_panels(values):
    return None if values is None else values.reshape(-1, PANEL, values.shape[1]).transpose(1, 2)


def case_bytes(matrix, x):
    format = matrix.format
    is_float8 = format.codes == "float8"
    low, *high = matrix.fields
    sizes = [len(x), len(matrix), matrix.inputs, matrix.data.shape[1], matrix.is_signed, low.width, format.bits]
    sizes += [format.group or 1024, format.subgroup, StorageType[format.scale_type.upper()]]
    arrays = [
        torch.tensor([*sizes, StorageType.FLOAT8 if is_float8 else StorageType.CODES]),
        *map(in_panels, (matrix.scales, matrix.mins, matrix.zeros, matrix.sub_scales, matrix.sub_mins)),
        torch.tensor(LEVELS[format.codes], dtype=torch.int8) if format.codes in LEVELS else None,
        low.positions,
        high[0].positions if high else None,
        in_panels(matrix.data) if is_float8 else matrix.data,
        x,
    ]
    contents = [b"" if array is None else array.flatten().view(torch.uint8).numpy().tobytes() for array in arrays]
    return b"".join(len(content).to_bytes(8, "little") + content for content in contents)


def test_the_build_uses_the_dot_product_instruction(program):
    assert "sdot" in subprocess.check_output(["aarch64-linux-gnu-objdump", "-d", program], text=True)


@pytest.mark.parametrize("name", [name for name, format in FORMATS.items() if not format.reordered])
def test_products_and_lookups_are_right_in_every_batch(program, name):
    matrix = random_matrix(FORMATS[name], 16, 600)
    cases = [(matrix, exact_inputs(rows, 600)) for rows in (*range(2, 10), 21)] + [extreme_case(FORMATS[name])]
    stdin = b"".join(case_bytes(*case) for case in cases)
    printed = subprocess.run([EMULATOR, "-cpu", "max", program], input=stdin, capture_output=True, check=True).stdout
    results = torch.from_numpy(np.frombuffer(printed, np.float32).copy())
    for matrix, x in cases:
        sizes = [len(x) * len(matrix), len(x) * len(matrix), len(matrix) * matrix.inputs]
        together, alone, weights, results = results.split([*sizes, len(results) - sum(sizes)])
        assert_product(together.view(len(x), -1), x, matrix.dequantize())
        assert torch.equal(together, alone)
        torch.testing.assert_close(weights.view(len(matrix), -1), matrix.dequantize(), rtol=1e-5, atol=1e-7)
