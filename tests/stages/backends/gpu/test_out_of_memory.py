"""A full GPU is recognized by an error's type and code, never by its text."""

import sys
from types import SimpleNamespace

import pytest
import torch

from xgpt.stages.backends.gpu.out_of_memory import is_out_of_memory

OUT_OF_MEMORY = 2  # CUDA's error codes
ILLEGAL_ADDRESS = 700


def error_with(error_type, message="", **attributes):
    error = error_type(message)
    vars(error).update(attributes)
    return error


def test_torchs_errors_are_recognized_by_type_and_code():
    assert is_out_of_memory(torch.OutOfMemoryError("any words"))
    assert is_out_of_memory(error_with(torch.AcceleratorError, error_code=OUT_OF_MEMORY))
    assert not is_out_of_memory(error_with(torch.AcceleratorError, "out of memory", error_code=ILLEGAL_ADDRESS))


@pytest.mark.parametrize(
    ("module", "name", "base", "attributes", "expected"),
    [
        ("cupy.cuda.memory", "OutOfMemoryError", MemoryError, {}, True),
        ("cupy_backends.cuda.api.runtime", "CUDARuntimeError", RuntimeError, {"status": OUT_OF_MEMORY}, True),
        ("cupy_backends.cuda.api.runtime", "CUDARuntimeError", RuntimeError, {"status": ILLEGAL_ADDRESS}, False),
        ("cupy_backends.cuda.api.driver", "CUDADriverError", RuntimeError, {"status": OUT_OF_MEMORY}, True),
        ("cupy_backends.cuda.api.driver", "CUDADriverError", RuntimeError, {"status": ILLEGAL_ADDRESS}, False),
    ],
)
def test_cupys_errors_are_recognized_by_type_and_status(monkeypatch, module, name, base, attributes, expected):
    error_type = type(name, (base,), {})
    monkeypatch.setitem(sys.modules, module, SimpleNamespace(**{name: error_type}))
    assert is_out_of_memory(error_with(error_type, **attributes)) == expected


@pytest.mark.parametrize("error_type", [RuntimeError, FileNotFoundError, MemoryError])
def test_other_errors_are_not_mistaken_for_a_full_gpu(error_type):
    error = error_with(error_type, "CUDA out of memory", status=OUT_OF_MEMORY, error_code=OUT_OF_MEMORY)
    assert not is_out_of_memory(error)
