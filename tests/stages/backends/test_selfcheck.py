from dataclasses import replace

import pytest

from tests.support import assert_matches, sabotage, serving, write_schedule
from xgpt.serving.hardware.kernels import native_kernels
from xgpt.stages.backends import selfcheck
from xgpt.stages.backends.cpu import binding
from xgpt.stages.backends.cpu.native import NativeBackend
from xgpt.stages.backends.reference import TorchBackend

TRIALS = {"linear": selfcheck.linear, "norm": selfcheck.norm, "attention": selfcheck.attention_of(64)}


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
@pytest.mark.parametrize("build", native_kernels(), ids=lambda kernels: kernels.name)
def test_right_kernels_pass(build, dtype):
    native = NativeBackend(binding.load(build.library), dtype)
    assert {selfcheck.check(*trial, native, TorchBackend(dtype)).state for trial in TRIALS.items()} == {"right"}


@pytest.mark.parametrize("fault", ["window", "firsts", "ends", "sin", "raises"])
def test_a_small_slip_in_attention_fails_even_in_bfloat16(fault):
    class Slipping(TorchBackend):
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
        selfcheck.check("attention", TRIALS["attention"], Slipping("bfloat16"), TorchBackend("bfloat16")).state
        == "failed"
    )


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
    assert (status, output.count(" right "), "torch" in output) == (0, 9, True)
