from dataclasses import replace

import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.support import assert_matches, sabotage, serving, write_schedule
from xgpt.serving.hardware.kernels import native_kernels
from xgpt.stages.backends import selfcheck
from xgpt.stages.backends.cpu import binding
from xgpt.stages.backends.cpu.native import NativeBackend
from xgpt.stages.backends.reference import TorchBackend

TRIALS = {"linear": selfcheck.linear_trial, "norm": selfcheck.norm_trial, "attention": selfcheck.attention_trial(64)}


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
@pytest.mark.parametrize("build", native_kernels(), ids=lambda kernels: kernels.name)
def test_right_kernels_pass(build, dtype):
    native = NativeBackend(binding.load(build.library), dtype)
    assert {selfcheck.check(*trial, native, TorchBackend(dtype)).state for trial in TRIALS.items()} == {"right"}


@pytest.mark.parametrize("fault", ["window", "firsts", "ends", "sin", "raises"])
def test_a_small_fault_in_attention_fails_even_in_bfloat16(fault):
    class Faulty(TorchBackend):
        def attention(self, heads, pool, batch):
            assert fault != "raises"
            if getattr(batch, fault, None) is not None:
                value = getattr(batch, fault)
                batch = replace(batch, **{fault: -value if fault == "sin" else value - (value > 1)})
            attend = super().attention(heads, pool, batch)
            return lambda site, x: attend(
                replace(site, window=site.window + (fault == "window" and site.window > 0)), x
            )

    assert (
        selfcheck.check("attention", TRIALS["attention"], Faulty("bfloat16"), TorchBackend("bfloat16")).state
        == "failed"
    )


class RecyclingAllocator(TorchFunctionMode):
    """Returns uninitialized tensors that still hold `stale`, as a caching allocator may."""

    def __init__(self, stale):
        super().__init__()
        self.stale = stale

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        return result.copy_(self.stale.view(result.dtype)) if "empty" in func.__name__ else result


@pytest.mark.parametrize(
    "allocate",
    [
        pytest.param(lambda x: torch.empty(x.shape), id="empty"),
        pytest.param(lambda x: torch.empty_like(x), id="empty_like"),
        pytest.param(lambda x: torch.empty_strided(x.shape, x.stride()), id="empty_strided"),
        pytest.param(lambda x: x.new_empty(x.shape), id="new_empty"),
        pytest.param(lambda x: torch.empty(x.nbytes, dtype=torch.uint8).view(x.dtype), id="bytes"),
    ],
)
def test_a_kernel_that_writes_nothing_fails_even_if_its_memory_holds_the_right_result(allocate):
    expected = torch.arange(8.0)
    fast, reference = TorchBackend("float32"), TorchBackend("float32")

    def trial(backend):
        yield allocate(expected) if backend is fast else expected

    with RecyclingAllocator(expected):
        assert torch.equal(allocate(expected), expected)
        assert selfcheck.check("idle", trial, fast, reference).state == "failed"


def test_a_kernel_cannot_find_the_references_result_in_memory_that_a_library_recycles():
    library_buffer = torch.zeros(8)
    fast, reference = TorchBackend("float32"), TorchBackend("float32")

    def trial(backend):
        if backend is reference:
            library_buffer.fill_(1)
        yield library_buffer.clone()

    assert selfcheck.check("idle", trial, fast, reference).state == "failed"


def test_a_worker_whose_kernel_is_wrong_says_so_and_serves_right_tokens(llama, checkpoint, tmp_path):
    code = "from xgpt.stages.backends.cpu.native import NativeBackend\nNativeBackend.norm = lambda *_: lambda x: x"
    schedule = write_schedule(tmp_path, encoder=(4,))
    with serving(checkpoint, "--schedule", schedule, **sabotage(tmp_path, code)) as (server, client):
        assert_matches(llama, [1, 2, 3], client.generate([1, 2, 3], max_tokens=9, ignore_eos=True).token_ids)
        assert [worker["fallbacks"] for worker in client.status()["workers"]] == [["native norm"]] * 2
        server.kill()
        assert "uses the slower reference in place of native norm: off by" in server.stderr.read()


def test_the_doctor_prints_the_check(cli):
    status, output, _ = cli("doctor")
    assert (status, output.count(" right "), "torch" in output) == (0, 15, True)
