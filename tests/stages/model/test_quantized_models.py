"""Whole quantized models on stages that run in this process, against their expansion and the memory formula."""

import numpy as np
import pytest
import torch
from measurement.gguf_export import write_gguf
from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.cuda.machines import GPU, pretend
from tests.families import FAMILIES, random_model
from tests.kernels import NATIVE_BUILDS, library
from tests.quantized import FORMATS, MIXED_SIZES
from tests.support import ROOT, random_prompt, tiny_spec
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.holding import expanded, held_spec
from xgpt.core.formats import Quantization
from xgpt.core.layout import Layout, Stage, place
from xgpt.core.memory import Memory, Pool
from xgpt.core.settings import Settings
from xgpt.core.tensors import tensors, whole
from xgpt.stages.backends.cpu.native import NativeBackend
from xgpt.stages.backends.cpu.packing import _PLANE_GAP_BYTES
from xgpt.stages.backends.gpu.backend import GPUBackend
from xgpt.stages.backends.reference import TorchBackend
from xgpt.stages.model.random_weights import random_weights
from xgpt.stages.model.runner import StageRunner
from xgpt.stages.model.weights import WeightShard, checkpoint_weights
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Forward


def native(dtype="float32"):
    return NativeBackend(library(NATIVE_BUILDS[-1], 1), dtype)


def runner_of(spec, weights, backend):
    return StageRunner(spec, backend, weights, whole(spec), Pool(16, backend.page_tokens, 16), Group())


def hidden_states(runner, prompt):
    """Returns the output of the first stack of layers, which for T5 is its encoder."""
    step = Forward(
        step=0, phase="encode", starts=[0], counts=[len(prompt)], tables=[list(range(16))], tokens=prompt, outputs=[]
    )
    stack, batch, attends = runner.prepare(step)
    return stack(runner.model.embed(runner.backend.staging.upload(np.array(prompt)), batch.positions), attends)


def logprobs_of(spec, checkpoint, backend, prompt):
    runner = runner_of(spec, checkpoint_weights(checkpoint), backend)
    logits = runner.model.logits(hidden_states(runner, prompt))
    return torch.from_numpy(backend.staging.download(logits)()).log_softmax(1)


def kl(expected, actual):
    return float((expected.exp() * (expected - actual)).sum(1).mean())


def test_a_file_of_mixed_types_runs_as_transformers_expands_it(mixed_gguf):
    checkpoint, prompt = open_checkpoint(mixed_gguf), random_prompt(70)
    model = AutoModelForCausalLM.from_pretrained(
        mixed_gguf.parent, gguf_file=mixed_gguf.name, dtype=torch.float32, head_dim=24
    )
    with torch.no_grad():
        expected = model(torch.tensor([prompt])).logits[0].log_softmax(1)
    torch.testing.assert_close(
        logprobs_of(expanded(checkpoint.spec), checkpoint, native(), prompt), expected, atol=1e-3, rtol=0
    )
    on_torch = logprobs_of(checkpoint.spec, checkpoint, TorchBackend("float32"), prompt)
    assert kl(expected, on_torch) < 1e-4
    assert 0 < kl(expected, logprobs_of(checkpoint.spec, checkpoint, native(), prompt)) < 2e-3
    with pretend():
        on_gpu = logprobs_of(checkpoint.spec, checkpoint, GPUBackend("float32", GPU), prompt)
    assert abs(kl(on_torch, on_gpu)) < 1e-6


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_can_be_quantized_on_loading(tmp_path, family):
    random_model(family).save_pretrained(tmp_path)
    checkpoint, prompt = open_checkpoint(tmp_path), random_prompt(40)

    def error(backend, quantization):
        specs = [held_spec(checkpoint.spec, Settings(model="", quantization=name)) for name in (None, quantization)]
        expected, actual = (
            hidden_states(runner_of(spec, checkpoint_weights(checkpoint), backend), prompt) for spec in specs
        )
        return float((actual - expected).norm() / expected.norm())

    assert 0 < error(native(), "int8") < 0.2 * error(native(), "int4")
    assert error(native(), "int4") == pytest.approx(error(TorchBackend("float32"), "int4"), rel=0.1)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("degree", [1, 3])
def test_the_memory_formula_has_the_bytes_that_a_worker_holds(name, degree):
    spec = tiny_spec(
        **MIXED_SIZES | {"num_hidden_layers": 1, "intermediate_size": 1056, "vocab_size": 288, "head_dim": 32}
    )
    matrices = [(role, layer) for role, layer, piece in tensors(spec, whole(spec)) if len(piece.shape) == 2]
    spec = spec.model_copy(update={"quantization": Quantization.of(dict.fromkeys(matrices, FORMATS[name]))})
    for part in place(spec, Layout(stages=(Stage(layers=1, tp=degree),))):
        backend = native("float16")
        shard = WeightShard(spec, part, random_weights(spec, "float16"), backend.quantize)
        backend.linear(torch.ones(1, 1))  # this opens the arena
        free_bytes = len(backend._packer._free)
        for role, layer in matrices:
            backend.linear([shard.read(role, layer)])
        held_bytes = free_bytes - len(backend._packer._free)
        formula_bytes = Memory(spec, "float16", 32, 0).weight_bytes(part) - 3 * 2 * spec.hidden  # less the norms
        gap_bytes = 0 if "fp8" in name else _PLANE_GAP_BYTES * FORMATS[name].bits * len(matrices)
        assert held_bytes - gap_bytes == pytest.approx(formula_bytes, rel=0.002)


@pytest.fixture(scope="module")
def real_text(real_model):
    return AutoTokenizer.from_pretrained(real_model).encode((ROOT / "tools" / "demo_prompts.jsonl").read_text())[:256]


def test_on_real_text_log_probabilities_stay_near_the_expansions(real_model, real_text, tmp_path):
    write_gguf(real_model, tmp_path / "m.gguf", "Q4_0")
    checkpoint = open_checkpoint(tmp_path / "m.gguf")
    expected = logprobs_of(expanded(checkpoint.spec), checkpoint, native(), real_text)
    actual = logprobs_of(checkpoint.spec, checkpoint, native("float16"), real_text)
    assert (expected - actual)[np.arange(255), real_text[1:]].abs().mean() < 0.08

    folder = open_checkpoint(real_model)
    original = logprobs_of(folder.spec, folder, native(), real_text)
    int4 = logprobs_of(
        held_spec(folder.spec, Settings(model="", quantization="int4")), folder, native("float16"), real_text
    )
    assert kl(original, int4) < kl(original, expected), "int4 is no better than Q4_0"
