"""Checkpoints of every kind against transformers, on stages that run in this process."""

import json
from contextlib import contextmanager
from itertools import chain
from types import SimpleNamespace

import gguf
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers.models.t5.modeling_t5 import T5Attention

from tests.cuda.machines import GPU, pretend
from tests.families import FAMILIES, random_model
from tests.support import assert_matches, edit_json, make_layout, random_llama, random_prompt, save_gguf, tiny_gguf
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.layout import place, routes
from xgpt.core.memory import Pool
from xgpt.core.model import RelativeBias
from xgpt.core.tensors import tensors
from xgpt.cuda.launcher import CupyLauncher
from xgpt.cuda.pages import PageKernels
from xgpt.cuda.staging import PinnedStaging
from xgpt.serving.hardware.kernels import native_kernels
from xgpt.stages.backends.cpu import binding
from xgpt.stages.backends.cpu.native import NativeBackend
from xgpt.stages.backends.gpu.backend import GPUBackend
from xgpt.stages.backends.reference import TorchBackend
from xgpt.stages.model.positions import bias_by_distance
from xgpt.stages.model.runner import StageRunner
from xgpt.stages.model.weights import checkpoint_weights
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Compact, Forward, Sampling

POOL = Pool(8, 32, 8)


@pytest.fixture(params=["torch", "native", "gpu"])
def backend(request):
    if request.param == "torch":
        return TorchBackend("float32")
    if request.param == "native":
        return NativeBackend(binding.load(native_kernels()[-1].library), "float32")
    return SimpleNamespace(dtype="float32")  # it can be made only while the pretend GPU is there


@contextmanager
def made(backend):
    if isinstance(backend, TorchBackend):
        yield backend
        return
    with pretend():
        pages = PageKernels(CupyLauncher(GPU))
        yield GPUBackend(backend.dtype, GPU, staging=PinnedStaging(GPU, 2**16, 2**12), pages=pages, batched=True)


def generate(path, backend, prompt, count=8, encoder=()):
    with made(backend) as ready:
        return generate_on(path, ready, prompt, count, encoder)


def generate_on(path, backend, prompt, count, encoder):
    """Returns the tokens and log-probabilities from two stages, and moves the request's pages after every step."""
    checkpoint = open_checkpoint(path)
    spec, parts = checkpoint.spec, place(checkpoint.spec, make_layout((checkpoint.spec.layers - 1, 1), encoder))
    stages = [StageRunner(spec, backend, checkpoint_weights(checkpoint), part, POOL, Group()) for part in parts]
    report = [Sampling(row=0, temperature=0, top_p=1, top_k=0, draw=0, logprobs=0)]
    new, start, tokens, logprobs, table = prompt, 0, [], [], [6, 4, 7, 5]
    while len(tokens) < count:
        chunk = {"starts": [start], "counts": [len(new)], "tables": [table], "tokens": new, "handover": 0}
        chunk["is_long"] = [start + len(new) > spec.long_rope_tokens] if spec.long_rope_tokens else []
        if spec.encoder_layers:
            chunk |= {"sources": [len(prompt)]} if start else {"outputs": [], "sampling": []}
        elif not start and encoder:
            chunk |= {"encoder_tables": [[2, 0, 3, 1]], "handover_starts": [0]}
        step = Forward(step=0, phase="decode" if start else "encode", **{"outputs": [0], "sampling": report} | chunk)
        for stage in [stage for stage in stages if step.phase in stage.part.role]:
            result, x = stage.forward(step)
            for route in routes(spec, parts, 0):
                if route.source == stage.part.worker and not start:
                    for transfer in chain(*stage.kv_transfers(step, x, route)):
                        stages[route.target].store(transfer())
            step = result()
        moves = [(page, 7 - page) for page in table]
        table = [target for _, target in moves]
        for stage in stages[-2:]:
            stage.compact(Compact(step=0, moves=moves, extent=max(table) + 1))
        start, new = start + len(new), step.tokens or [spec.start_token]
        tokens += step.tokens
        logprobs += [entry.chosen for entry in step.logprobs]
    return tokens, logprobs


def check(model, path, backend, count=8):
    prompt = random_prompt(92)
    assert_matches(model, prompt, *generate(path, backend, prompt, count))


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        *((family, {}) for family in FAMILIES),
        ("mistral", {"sliding_window": None}),
        ("qwen2", {"use_sliding_window": False, "tie_word_embeddings": True}),
        ("qwen3", {"attention_bias": True, "use_sliding_window": True, "sliding_window": 5, "max_window_layers": 3}),
        ("opt", {"enable_bias": False, "activation_function": "gelu", "_remove_final_layer_norm": True}),
        ("gpt2", {"scale_attn_weights": False, "n_inner": 60, "tie_word_embeddings": False}),
        ("t5", {"num_layers": 1, "num_decoder_layers": 4, "feed_forward_proj": "gated-silu"}),
        ("mixtral", {"sliding_window": 23, "num_experts_per_tok": 5}),
        ("qwen2_moe", {"norm_topk_prob": True, "qkv_bias": False, "use_sliding_window": True, "sliding_window": 7}),
        ("qwen3_moe", {"norm_topk_prob": False, "num_experts": 150, "num_experts_per_tok": 1}),
        ("phi3", {"original_max_position_embeddings": 200, "sliding_window": 30}),
        ("smollm3", {"use_sliding_window": True, "sliding_window": 11}),
        ("olmo2", {"num_key_value_heads": 3, "attention_bias": True}),
        ("bart", {"scale_embedding": True, "activation_function": "relu"}),
    ],
)
def test_a_family_matches_transformers(tmp_path, backend, family, changes):
    """T5 decodes past its last bucket, which begins before 20."""
    (model := random_model(family, **changes)).save_pretrained(tmp_path)
    check(model, tmp_path, backend, 30)


@pytest.mark.parametrize("bidirectional", [False, True])
def test_every_distance_falls_into_the_bucket_of_transformers(bidirectional):
    buckets = bias_by_distance(
        torch.arange(32.0)[:, None], RelativeBias(buckets=32, reach=128), 4096, bidirectional=bidirectional
    )
    expected = T5Attention._relative_position_bucket(torch.arange(-4096, 4097), bidirectional, 32, 128)
    seen = slice(None if bidirectional else 4097)
    assert buckets[0, seen].tolist() == expected[seen].tolist()


def test_flan_t5_in_float16_is_right_though_its_feed_forward_overflows(tmp_path, backend):
    model, peaks = random_model("flan-t5"), []
    for stack in (model.encoder, model.decoder):
        dense = stack.block[1].layer[-1].DenseReluDense
        dense.wi_1.weight.data *= 2**13
        dense.wo.register_forward_hook(lambda _, x, y: peaks.append(min(x[0].abs().max(), y.abs().max())))
    model.half().save_pretrained(tmp_path)
    backend.dtype, prompt = "float16", random_prompt(92)
    tolerance = 0.05 if isinstance(backend, TorchBackend) else 0.1  # a GPU rounds the bias and attention's output too
    assert_matches(model.float(), prompt, *generate(tmp_path, backend, prompt), tolerance=tolerance)
    assert min(peaks) > 65504


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
def test_a_hand_over_changes_no_bit(checkpoint, backend, dtype):
    backend.dtype, prompt = dtype, random_prompt(92)
    assert generate(checkpoint, backend, prompt, encoder=(1, 1, 2)) == generate(checkpoint, backend, prompt)


@pytest.mark.parametrize(("family", "prefix"), [("opt-350m", "model."), ("gpt2", "transformer.")])
def test_names_may_lack_the_models_prefix(tmp_path, backend, family, prefix):
    (model := random_model(family)).save_pretrained(tmp_path)
    stored = load_file(tmp_path / "model.safetensors")
    save_file({name.removeprefix(prefix): tensor for name, tensor in stored.items()}, tmp_path / "model.safetensors")
    check(model, tmp_path, backend)


@pytest.fixture(scope="module", params=[("gpt2", "old"), ("t5", "zip"), ("flan-t5", "sharded")], ids="-".join)
def torch_checkpoint(request, tmp_path_factory):
    """The backends share each folder, since listing its tensors takes a process that imports torch."""
    family, form = request.param
    tmp_path = tmp_path_factory.mktemp(form)
    model = random_model(family)
    model.config.save_pretrained(tmp_path)
    state = model.state_dict()
    files = {
        name: f"pytorch_model-{index % 2}.bin" if form == "sharded" else "pytorch_model.bin"
        for index, name in enumerate(state)
    }
    for file in set(files.values()):
        stored = {name: tensor for name, tensor in state.items() if files[name] == file}
        torch.save(stored, tmp_path / file, _use_new_zipfile_serialization=form != "old")
    if form == "sharded":
        (tmp_path / "pytorch_model.bin.index.json").write_text(json.dumps({"weight_map": files}))
    return family, model, tmp_path


def test_pytorch_model_bin_matches_transformers(torch_checkpoint, backend):
    family, model, folder = torch_checkpoint
    assert open_checkpoint(folder).spec.tied_embeddings == (family != "flan-t5")
    check(model, folder, backend)


@pytest.mark.parametrize("family", ["t5", "flan-t5"])
def test_a_t5_config_of_transformers_4_is_the_same_model(tmp_path, family):
    random_model(family).save_pretrained(tmp_path)
    new, config = open_checkpoint(tmp_path), json.loads((tmp_path / "config.json").read_text())
    config["tie_word_embeddings"] = config.pop("scale_decoder_outputs")
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert open_checkpoint(tmp_path) == new
    assert (new.spec.output_scale < 1) == new.spec.tied_embeddings == (family == "t5")


@pytest.mark.parametrize("family", ["qwen2", "qwen3"])
def test_a_qwen_in_a_gguf_file_matches_transformers(tmp_path, backend, family):
    model = random_model(family, use_sliding_window=False, num_key_value_heads=2)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[family.upper()], 4)
    stored = {names.get_name(name, (".weight", ".bias")): tensor.numpy() for name, tensor in model.state_dict().items()}
    save_gguf(tiny_gguf(tmp_path / "m.gguf", family), stored)
    check(model, tmp_path / "m.gguf", backend)


def rope(kind, **values):
    return {"rope_parameters": {"rope_type": kind, "rope_theta": 500.0, "factor": 4.0} | values}


LLAMA3 = rope("llama3", low_freq_factor=1.0, high_freq_factor=4.0, original_max_position_embeddings=64)
VARIANTS = {
    "untied": {},
    "tied": {"tie_word_embeddings": True},
    "ungrouped": {"num_key_value_heads": 6},
    "one KV head": {"num_key_value_heads": 1, "head_dim": 10},
    "biases": {"attention_bias": True, "mlp_bias": True},
    "gelu": {"hidden_act": "gelu_pytorch_tanh"},
    "linear": rope("linear"),
    "dynamic": rope("dynamic"),
    "llama3": LLAMA3,
    "yarn": rope("yarn", original_max_position_embeddings=1024),
    "tuned yarn": rope(
        "yarn", original_max_position_embeddings=1024, beta_fast=8.0, mscale=1.0, mscale_all_dim=0.7, truncate=False
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_llama_variant_matches_transformers(tmp_path, backend, variant):
    model = random_llama(**VARIANTS[variant])
    model.save_pretrained(tmp_path)
    check(model, tmp_path, backend)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_sharded_16_bit_checkpoint_matches_transformers(tmp_path, backend, dtype):
    random_llama().to(dtype).save_pretrained(tmp_path, max_shard_size="60KB")
    assert len(list(tmp_path.glob("*.safetensors"))) > 3
    check(type(random_llama()).from_pretrained(tmp_path, dtype=torch.float32), tmp_path, backend)


def test_a_config_of_transformers_4_is_the_same_model(tmp_path):
    random_llama(**LLAMA3).half().save_pretrained(tmp_path)
    new, config = open_checkpoint(tmp_path), json.loads((tmp_path / "config.json").read_text())
    config["rope_scaling"], config["torch_dtype"] = config.pop("rope_parameters"), config.pop("dtype")
    config["rope_theta"] = config["rope_scaling"].pop("rope_theta")
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert open_checkpoint(tmp_path) == new


def test_a_gguf_file_with_llama3_scaling_matches_transformers(tmp_path, backend):
    model = random_llama(**LLAMA3)
    writer = tiny_gguf(tmp_path / "m.gguf")
    writer.add_rope_freq_base(500.0)
    tensors = {"rope_freqs.weight": (500 ** -(torch.arange(6) / 6) / model.model.rotary_emb.inv_freq).numpy()}
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, 4)
    for name, tensor in model.state_dict().items():
        if "q_proj" in name or "k_proj" in name:
            tensor = tensor.view(-1, 2, 6, 60).transpose(1, 2).reshape(tensor.shape)
        tensors[names.get_name(name, (".weight",))] = tensor.numpy()
    save_gguf(writer, tensors)
    assert open_checkpoint(tmp_path / "m.gguf").dtype == "float32"
    check(model, tmp_path / "m.gguf", backend)


@pytest.mark.parametrize("family", ["llama", "opt-350m", "flan-t5", "bart", "gemma2"])
def test_a_stage_reads_only_its_own_tensors(tmp_path, family):
    random_model(family).save_pretrained(tmp_path)
    opened, read = open_checkpoint(tmp_path), []

    def weights(role, layer, expert):
        read.append((role, layer))
        return checkpoint_weights(opened)(role, layer, expert)

    for layout in (make_layout(), make_layout((1, 2, 1)), make_layout((2, 2), [opened.spec.encoder_layers or 4])):
        for part in place(opened.spec, layout):
            read.clear()
            StageRunner(opened.spec, TorchBackend("float32"), weights, part, POOL, Group())
            assert sorted(read, key=str) == sorted((tensor[:2] for tensor in tensors(opened.spec, part)), key=str)
            assert {layer for _, layer in read} - {None} == {*part.layers, *part.encoder_layers}


def test_a_stored_head_is_used_even_if_the_config_calls_it_tied(tmp_path, backend):
    model = random_llama()
    model.save_pretrained(tmp_path)
    edit_json(tmp_path / "config.json", tie_word_embeddings=True)
    check(model, tmp_path, backend)
