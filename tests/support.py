"""Small checkpoints, the answers of transformers, and ways to watch processes."""

import http.client
import json
import os
import subprocess
import sys
import textwrap
import time
import urllib.request
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import gguf
import psutil
import pytest
import torch
from prometheus_client.parser import text_string_to_metric_families
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

import xgpt
from xgpt.checkpoints.families import family_of
from xgpt.core.layout import Layout, Stage
from xgpt.core.schedule import Schedule

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
REAL_MODEL = ROOT / ".models" / "SmolLM2-135M-Instruct"


def slow(*values):
    """A case that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


VISIBLE_GPUS = os.environ.get("CUDA_VISIBLE_DEVICES")  # only tests that are marked gpu see them

BOS, EOS = 256, 257
# No size is a multiple of a kernel's panel, so every edge is exercised.
TINY = {
    "num_hidden_layers": 4,
    "hidden_size": 60,
    "num_attention_heads": 6,
    "num_key_value_heads": 2,
    "head_dim": 12,
    "intermediate_size": 100,
    "vocab_size": 259,
    "max_position_embeddings": 4096,
    "bos_token_id": BOS,
    "eos_token_id": EOS,
}
TEMPLATE = "{{ bos_token }}{% for m in messages %}[{{ m.role }}] {{ m.content }}\n{% endfor %}[assistant] "


def tiny_spec(**changes):
    return family_of("llama").spec(TINY | changes)


def random_llama(**changes):
    """Weights large enough that positions and context decide the tokens, and no norm or bias left neutral."""
    torch.manual_seed(0)
    model = LlamaForCausalLM(LlamaConfig(**TINY | changes, initializer_range=0.2)).eval()
    for parameter in model.parameters():
        if parameter.dim() == 1:
            parameter.data += 0.2 * torch.randn_like(parameter)
    return model


def tiny_gguf(path, architecture="llama", sizes=None, **options):
    config = TINY | (sizes or {})
    writer = gguf.GGUFWriter(path, architecture, **options)
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_key_length(config["head_dim"])
    writer.add_layer_norm_rms_eps(1e-6)
    return writer


def save_gguf(writer, tensors):
    for name, tensor in tensors.items():
        writer.add_tensor(name, tensor)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def byte_tokenizer(*, adds_bos=True):
    """One token a byte, so that every emoji is spread over several."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokenizer = Tokenizer(models.BPE({letter: index for index, letter in enumerate(alphabet)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    tokenizer.add_special_tokens(["<s>", "</s>", "<pad>"])
    if adds_bos:
        tokenizer.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", BOS)])
    return tokenizer


def save_tokenizer(folder):
    PreTrainedTokenizerFast(
        tokenizer_object=byte_tokenizer(), bos_token="<s>", eos_token="</s>", chat_template=TEMPLATE
    ).save_pretrained(folder)


def random_prompt(length, seed=0):
    return torch.randint(256, (length,), generator=torch.Generator().manual_seed(seed + length)).tolist()


def assert_matches(model, prompt, tokens, logprobs=None, tolerance=2e-4):
    """Each token is the one that transformers picks after the same prefix, with the same log-probability."""
    assert tokens
    assert_equals_reference(reference(model, prompt, tokens), tokens, logprobs, tolerance)


def reference(model, prompt, tokens):
    """Returns the best token after each prefix of the answer, and its log-probability, as transformers has them."""
    with torch.no_grad():
        if model.config.is_encoder_decoder:
            seen = torch.tensor([[model.config.decoder_start_token_id, *tokens[:-1]]])
            logits = model(torch.tensor([prompt]), decoder_input_ids=seen).logits[0]
        else:
            logits = model(torch.tensor([prompt + tokens[:-1]]), logits_to_keep=len(tokens)).logits[0]
        # With LongRoPE, the tokens that came while the sequence was short had other frequencies.
        short = getattr(model.config, "original_max_position_embeddings", 0) + 1 - len(prompt)
        if 0 < short < len(tokens):
            logits[:short] = model(torch.tensor([prompt + tokens[: short - 1]]), logits_to_keep=short).logits[0]
    return logits.argmax(1).tolist(), logits.log_softmax(1).amax(1).tolist()


def assert_equals_reference(expected, tokens, logprobs, tolerance):
    assert tokens == expected[0]
    if logprobs is not None:
        assert logprobs == pytest.approx(expected[1], abs=tolerance)


def sight_changes(sight, first, second):
    """What a kind of attention changes in the batches of two steps, whose chunks have these lengths."""
    return {
        "causal": ({}, {}),
        "both ways": ({"ends": first}, {"ends": first + second}),
        "after a prompt": ({}, {"firsts": first}),
        "across": ({"has_queries": False}, {"ends": first, "has_kv": False}),
    }[sight]


def make_layout(layers=(4,), encoder=(), replicas=1):
    """Each stage is its layers, or its layers and its degree."""
    encoder_stages, stages = (
        [Stage(layers=stage) if isinstance(stage, int) else Stage(layers=stage[0], tp=stage[1]) for stage in side]
        for side in (encoder, layers)
    )
    return Layout(replicas=replicas, encoder_stages=encoder_stages, stages=stages)


def make_schedule(layers=(4,), encoder=(), **changes):
    values = (
        dict(make_layout(layers, encoder)) | {"encode_batch": 4, "decode_batch": 16, "decode_iterations": 3} | changes
    )
    return Schedule(**{"policy": "waa-c" if encoder else "rra", "micro_batches": len(values["stages"])} | values)


@dataclass
class FixedTiming:
    """Prices every step alike, as a single stage."""

    step_s: float
    allows_multi_step: bool = True
    has_encoder: bool = False
    steps_together: bool = False
    plans_ahead: bool = False

    def step(self, load):
        return [self.step_s]

    def handover(self, tokens):
        return [0.0]


def write_schedule(folder, layers=(4,), **changes):
    path = folder / "schedule.json"
    path.write_text(make_schedule(layers, **changes).model_dump_json())
    return path


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def wait_for(condition, seconds=60):
    """For states of another process that announce themselves by no event."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


def wait_until_idle(client):
    wait_for(lambda: not any(map(client.status().get, ("running", "waiting", "kv_pages_used"))))


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def serving(*arguments, **environment):
    """`xgpt serve` and its client, once it is ready."""
    with command("serve", *arguments, **environment) as server:
        line = server.stdout.readline()
        assert line.startswith("ready on "), server.stderr.read()
        with xgpt.Client(line.split()[2], key=environment.get("XGPT_KEY")) as client:
            yield server, client


def pids_of(client):
    return [worker["pid"] for worker in client.status()["workers"]]


def tokens_of(chunks):
    return [token for chunk in chunks for token in chunk.token_ids]


def sabotage(folder, code):
    """The environment in which each worker first runs `code`, with the class `StageRunner` at hand."""
    imports = ["import gc, os, time", "gc.disable()", "from xgpt.stages.model.runner import StageRunner"]
    lines = "\n".join([*imports, textwrap.dedent(code)])  # the fork server turns the collector on again
    (folder / "sitecustomize.py").write_text(f"import sys\nif 'xgpt.stages.worker' in sys.orig_argv: exec({lines!r})")
    return {"PYTHONPATH": str(folder)}


@contextmanager
def command(*arguments, **environment):
    """`xgpt` in a process of its own, which does not outlive the test."""
    with subprocess.Popen(
        [sys.executable, "-m", "xgpt", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def fetch(url, body=None, **headers):
    """The status, the headers and the body, which is parsed if it is JSON."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    try:
        response = urllib.request.urlopen(urllib.request.Request(url, data, headers))
    except urllib.error.HTTPError as error:
        response = error
    with response:
        text = response.read().decode()
    return response.status, response.headers, json.loads(text) if "json" in response.headers["content-type"] else text


def events_of(text):
    *events, last = (event.removeprefix("data: ") for event in text.strip().split("\n\n"))
    assert last == "[DONE]"
    return list(map(json.loads, events))


def opened(url, body, path="/v1/completions", key=""):
    """A connection on which a request has been sent."""
    connection = http.client.HTTPConnection(url.removeprefix("http://"))
    connection.request("POST", path, json.dumps(body), {"Authorization": f"Bearer {key}"})
    return connection


def metrics_of(url, **headers):
    """By the name and the values of all labels but the model's."""
    return {
        " ".join(
            [sample.name, *(value for label, value in sample.labels.items() if label != "model_name")]
        ): sample.value
        for family in text_string_to_metric_families(fetch(url + "/metrics", **headers)[2])
        for sample in family.samples
    }
