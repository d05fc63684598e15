"""The GPU backend on a pretend GPU, in this process."""

from dataclasses import replace
from functools import partial
from itertools import chain
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode

from tests.cuda.machines import GPU, pretend
from tests.families import random_model
from tests.support import make_layout, sight_changes, tiny_spec
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.errors import Error
from xgpt.core.layout import place, routes
from xgpt.core.memory import Pool
from xgpt.stages.backends.batch import make_batch
from xgpt.stages.backends.gpu import backend as gpu_backend
from xgpt.stages.backends.gpu.backend import GPUBackend
from xgpt.stages.backends.gpu.batched import BatchedAttention
from xgpt.stages.backends.gpu.startup import checked_backend
from xgpt.stages.backends.interface import AttentionSite, Heads, ModelSizes
from xgpt.stages.backends.reference import TorchBackend
from xgpt.stages.model.layer import OperationLoader
from xgpt.stages.model.random_weights import random_weights
from xgpt.stages.model.runner import StageRunner
from xgpt.stages.model.weights import checkpoint_weights
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Forward, Sampling


@settings(max_examples=120)
@given(
    st.sampled_from([("float32", False), ("float16", False), ("float16", True), ("bfloat16", True)]),
    st.tuples(st.integers(1, 3), st.sampled_from([1, 3]), st.sampled_from([8, 24])),
    st.lists(st.tuples(st.integers(1, 300), st.just(1) | st.integers(1, 200)), min_size=1, max_size=4),
    st.sampled_from(["causal", "both ways", "after a prompt", "across"]),
    st.tuples(st.booleans(), st.booleans(), st.booleans(), st.just(0) | st.integers(1, 300)),
    st.sampled_from([2**18, 2**21, 2**28]),
)
def test_attention_equals_the_reference_on_the_host(kind, sizes, chunks, sight, features, workspace_bytes):
    torch.manual_seed(0)
    (dtype, flash), (kv_heads, group, size), (rotary, normed, biased, window) = kind, sizes, features
    bias, norms = torch.randn(kv_heads * group, 1001), torch.rand(2, size)
    rope = tiny_spec(head_dim=size).rope if rotary and sight != "across" else None
    tables, (first, second) = (
        torch.randperm(8).view(4, 2).tolist()[: len(chunks)],
        map(np.array, zip(*chunks, strict=True)),
    )
    changes = sight_changes(sight, first, second)

    def results(backend):
        device, generator = backend.staging.device, torch.Generator().manual_seed(1)
        heads = Heads(kv_heads * group, kv_heads, size, size**-0.5, 0.1, bias.to(device) if biased else None)
        site = AttentionSite(
            1, window * (sight != "across"), norms.to(device) if normed and sight != "across" else None
        )
        (pool := backend.pool(8, 2, kv_heads, size)).pages.fill_(torch.nan)
        for starts, counts, change in zip((0 * first, first), (first, second), changes, strict=True):
            batch = replace(make_batch(starts, counts, tables, 256, rope), **change)
            width = (heads.queries * batch.has_queries + 2 * kv_heads * batch.has_kv) * size
            qkv = torch.randn(sum(counts), width, generator=generator).to(device)
            yield backend.attention(heads, pool, batch)(site, qkv).flatten(1).cpu()

    (reference := TorchBackend(dtype)).page_tokens = 256
    with pretend(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(gpu_backend, "BatchedAttention", partial(BatchedAttention, workspace_bytes=workspace_bytes))
        actual = list(results(GPUBackend(dtype, GPU, flash=flash, batched=True)))
    tolerance = {"float32": 2e-5, "float16": 5e-3, "bfloat16": 4e-2}[dtype]
    torch.testing.assert_close(actual, list(results(reference)), rtol=0, atol=tolerance)


def stages_of(spec, weights, backend, layout):
    return [StageRunner(spec, backend, weights, part, Pool(70, 256, 70), Group()) for part in place(spec, layout)]


@pytest.mark.parametrize(("family", "dtype"), [("qwen3", "bfloat16"), ("qwen2", "float32"), ("t5", "float16")])
def test_a_step_never_waits_and_its_calls_do_not_grow_with_its_requests(tmp_path, family, dtype):
    random_model(family, **{"d_kv" if family == "t5" else "head_dim": 16}).save_pretrained(tmp_path)
    checkpoint, counted = open_checkpoint(tmp_path), []
    spec, layout = checkpoint.spec, make_layout((3, 1), (4,))
    with pretend() as machine:
        backend, _ = checked_backend(GPU, dtype, ModelSizes(spec.hidden, spec.head_size, family == "t5"))
        stages = stages_of(spec, checkpoint_weights(checkpoint), backend, layout)
        for rows in (4, 64):
            machine.calls.clear()
            options = [{"top_p": 0.9, "top_k": 0}, {"top_p": 1, "top_k": 0}, {"top_p": 1, "top_k": 3}] * rows
            options[0] = options[0] | {"seen": [(1, 1)], "presence_penalty": 1, "given": 2}
            options[1] = options[1] | {"mask": b"\x0f" * 36}
            sampling = [Sampling(row=row, temperature=1, draw=5, logprobs=2, **options[row]) for row in range(rows)]
            lengths = [40, *(2 + row % 7 for row in range(1, rows))]
            common = {"step": 0, "tables": [[row] for row in range(rows)], "sampling": sampling}
            outputs = list(range(rows))
            encode = Forward(
                phase="encode",
                starts=[0] * rows,
                counts=lengths,
                tokens=[1] * sum(lengths),
                handover=1,
                handover_starts=[0] * rows,
                encoder_tables=common["tables"],
                outputs=outputs * (family != "t5"),
                **common,
            )
            decode = Forward(
                phase="decode",
                starts=lengths,
                counts=[1] * rows,
                tokens=[1] * rows,
                outputs=outputs,
                sources=lengths * (family == "t5"),
                **common,
            )
            machine.waits.clear()
            x = stages[0].forward(encode)[1]
            for route in routes(spec, place(spec, layout), 0):
                for transfer in chain(*stages[0].kv_transfers(encode, x, route)):
                    stages[route.target].store(transfer())
            pending_result = stages[1].forward(decode)[0]
            assert machine.waits == []
            decode = pending_result()
            done = stages[2].forward(decode)[0]
            assert machine.waits == ["event"]  # only `pending_result` has waited
            assert min(done().tokens) >= 0
            counted.append(list(machine.calls))
    assert counted[0] == counted[1]
    assert ("_varlen_attn" in counted[0]) == (family == "qwen3") and {"write_kv", "attend_rows"} <= set(counted[0])


def test_a_hand_over_carries_only_its_tokens_in_parts_that_fit_a_buffer():
    spec, layout = tiny_spec(), make_layout((4,), (4,))
    step = Forward(
        step=0,
        phase="encode",
        starts=[0, 0],
        counts=[300, 5],
        tables=[[9, 2], [4]],
        tokens=[1] * 305,
        outputs=[],
        handover=1,
        encoder_tables=[[0, 1], [2]],
        handover_starts=[0, 0],
    )
    with pretend():
        backend, _ = checked_backend(GPU, "float16", ModelSizes(spec.hidden, spec.head_size, False))
        backend.staging.max_download_bytes = 100 * 4 * 2 * 2 * 12 * 2
        encoder, decoder = stages_of(spec, random_weights(spec, "float16"), backend, layout)
        [route], seen = routes(spec, place(spec, layout), 0), []
        for pending in chain(*encoder.kv_transfers(step, encoder.forward(step)[1], route)):
            decoder.store(transfer := pending())
            seen.append((len(transfer.values), transfer.is_last))
        assert torch.equal(decoder.pool.pages[[9, 2, 4]], encoder.pool.pages[:3]) and decoder.pool.pages[4].any()
        with pytest.raises(Error, match="self-check"):
            decoder.store(transfer.model_copy(update={"order": "native"}))
    assert seen == [(100, False), (100, False), (100, False), (5, True)]


@pytest.mark.parametrize(
    ("traits", "dtype", "failed", "unused"),
    [
        ({}, "bfloat16", [], []),
        ({}, "float32", [], ["16-bit linear", "FlashAttention"]),
        ({"major": 7}, "float16", [], ["FlashAttention"]),
        ({"cupy": False}, "float16", ["page kernels"], []),
        ({"broken": "flash"}, "float16", ["FlashAttention"], []),
        ({"broken": "attend_rows"}, "float16", ["row attention"], []),
        ({"triton": False}, "float16", ["Triton kernels"], []),
        *(
            ({"broken": name}, "float16", ["page kernels"], [])
            for name in ("pack_tokens", "unpack_tokens", "write_kv", "move_pages")
        ),
    ],
)
def test_only_kernels_that_agree_with_the_reference_are_switched_on(traits, dtype, failed, unused):
    spec = tiny_spec(head_dim=16)
    step = Forward(step=0, phase="encode", starts=[0], counts=[40], tables=[[1]], tokens=[1] * 40, outputs=[0])
    with pretend(**traits) as machine:
        backend, findings = checked_backend(GPU, dtype, ModelSizes(spec.hidden, spec.head_size, False))
        machine.calls.clear()
        stages_of(spec, random_weights(spec, dtype), backend, make_layout())[0].forward(step)
    for state, kernels in (("failed", failed), ("unused", unused)):
        assert [finding.kernel for finding in findings if finding.state == state] == kernels
    calls = {"page kernels": "write_kv", "FlashAttention": "_varlen_attn", "16-bit linear": "mm"}
    assert [kernel for kernel, call in calls.items() if call not in machine.calls] == [
        kernel for kernel in calls if kernel in failed + unused
    ]


class ReusedBuffers(TorchFunctionMode):
    """Makes `new_empty` return the same memory whenever the shape is the same, as a caching allocator may."""

    def __init__(self):
        super().__init__()
        self.buffers = {}

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        return self.buffers.setdefault(result.shape, result) if func.__name__ == "new_empty" else result


def test_a_broken_pack_kernel_fails_even_if_its_buffer_holds_the_result_of_an_earlier_check():
    with pretend() as machine, ReusedBuffers():
        for broken, failed in (("", []), ("pack_tokens", ["page kernels"])):
            machine.broken = broken
            _, findings = checked_backend(GPU, "float16", ModelSizes(8, 16, False))
            assert [finding.kernel for finding in findings if finding.state == "failed"] == failed


@pytest.mark.parametrize(
    ("dtype", "has_large_activations", "value_bytes"),
    [("bfloat16", True, 2), ("float16", False, 2), ("float16", True, 4)],
)
def test_tensor_parallel_workers_add_up_16_bits_unless_those_could_overflow(dtype, has_large_activations, value_bytes):
    spec = tiny_spec().model_copy(update={"has_large_activations": has_large_activations})
    summed = []
    group = SimpleNamespace(size=2, rank=0, sum=lambda part: summed.append(part) or part)
    loader = OperationLoader(spec, GPUBackend(dtype, torch.device("cpu")), None, group)
    project = loader.summed(lambda x, residual: x if residual is None else x + residual)
    residual = torch.tensor([1000.001])
    assert project(torch.ones(1), residual) == residual + 1
    assert summed[0].element_size() == value_bytes
