"""The parsers that xgpt has of its own, each with valid samples. Any input must be read, or raise `InvalidRequest`."""

import json
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tests.checkpoints.vocabularies import write_vocabulary
from tests.serving.chats import OWN, QUESTION, TOOLS, call, vocabulary_for
from tests.serving.http.test_translation import BODIES, MODEL, translate
from tests.serving.tokenization.test_replies import parse
from tests.support import ROOT, TINY
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.cli.jobs.prompts import PromptFile
from xgpt.core.errors import InvalidRequest
from xgpt.core.request import Extras, Request
from xgpt.core.settings import Settings
from xgpt.files.config import read_config
from xgpt.files.text import open_text
from xgpt.planning.costs.sheet import read_cluster
from xgpt.planning.workloads.reading import read_workload
from xgpt.serving.grammars.reply_grammar import needs_grammar, reply_grammar
from xgpt.serving.http.parsing import decode_body
from xgpt.serving.tokenization.conversation import RenderOptions
from xgpt.serving.tokenization.vocabulary import Vocabulary
from xgpt.transport.client_messages import Generate, ToServer
from xgpt.transport.codec import Decoder, encode

TRACES = [
    b"TIMESTAMP,ContextTokens,GeneratedTokens\n2023-11-16 18:15:46.68,374,44\n2023-11-16 18:15:50.99,396,109\n",
    b"time;input_length;output_length\n1,5;374;4\n2,5;12;9\n",
    b'{"timestamp": 0, "input_length": 700, "output_length": 5, "hash_ids": [0, 1]}\n'
    b'{"timestamp": 9, "input_length": 600, "output_length": 7, "hash_ids": [0, 2]}\n',
]
PROMPT_FILES = [
    b'{"prompt": "Hi", "max_tokens": 3, "id": 1}\n{"messages": [{"role": "user", "content": "a"}], "stop": ["b"]}\n',
    b'prompt,max_tokens,stop\n"a, b",3,"[""x""]"\n',
    b'[{"prompt": [1, 2], "logit_bias": {"3": 1}}, "text"]',
    *(json.dumps({"custom_id": "a", "url": url, "body": body}).encode() for url, body in BODIES.items()),
]
CONFIGS = [
    {"model_type": "llama", "rope_scaling": {"rope_type": "yarn", "factor": 2, "original_max_position_embeddings": 9}},
    {"model_type": "qwen3_moe", "num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32},
    {"model_type": "gemma2", "sliding_window": 8, "layer_types": ["sliding_attention", "full_attention"] * 2},
    {"model_type": "llama", "quantization_config": {"quant_method": "gptq", "bits": 4, "group_size": 32}},
]


class Target(NamedTuple):
    samples: Callable[[Path], list[bytes]]  # it is given a folder to write in
    read: Callable[[Path], object]
    suffix: str = ""

    def run(self, data, folder):
        """Returns whether the input was accepted."""
        path = folder / f"input{self.suffix}"
        path.write_bytes(data)
        with suppress(InvalidRequest):
            self.read(path)
            return True
        return False


def _gguf_samples(folder):
    samples = []
    for model, keys in (("llama", {}), ("gpt2", {"pre": "llama-bpe"})):
        write_vocabulary(folder / "sample.gguf", model, template="{{ messages[0].content }}", **keys)
        samples.append((folder / "sample.gguf").read_bytes()[: GGUFFile(folder / "sample.gguf").header_bytes])
    return samples


def _read_gguf(path):
    with path.open("ab") as file:
        file.truncate(2**20)  # the samples are headers alone, so that every change falls on one
    if files := read_tokenizer(open_checkpoint(path)):
        vocabulary = Vocabulary(files)
        vocabulary.decode(vocabulary.encode("Hi, a b\n12 \u00e9", add_special_tokens=True))


def _read_prompts(path):
    with open_text(path) as file:
        list(PromptFile(file, model=MODEL))


def _read_body(route, path):
    request, _ = translate(route, decode_body(path.read_bytes()))
    sampling = Request.parse(request.head_request(0))
    vocabulary = vocabulary_for("qwen3-coder")
    if needs_grammar(sampling):
        reply_grammar(sampling, vocabulary.reply_format, "after", vocabulary.marker_tokens, binds_all_tools=True)


def _body_target(route):
    body = BODIES[route] | ({"tools": TOOLS, "tool_choice": "required"} if "chat" in route else {})
    return Target(lambda _: [json.dumps(one).encode() for one in (BODIES[route], body)], partial(_read_body, route))


def _reply_samples(_folder):
    """The first byte chooses the format."""
    answer = {"role": "assistant", "content": "<think>a</think>b", "tool_calls": [call("get_weather", {"city": "O"})]}
    messages = Request(messages=[QUESTION, answer]).messages
    texts = [vocabulary_for(name).render(messages, RenderOptions(add_generation_prompt=False)) for name in OWN]
    return [bytes([index]) + text.partition("[assistant] ")[2].encode() for index, text in enumerate(texts)]


def _read_reply(path):
    data = path.read_bytes() or b"\0"
    parse(OWN[data[0] % len(OWN)], data[1:].decode(errors="replace"))  # it asserts that pieces give the same as a whole


def _message_samples(_folder):
    request = {"messages": [QUESTION], "tools": TOOLS[:1], "stop": ["a"], "logit_bias": {"1": 2.0}, "seed": 1}
    return encode(Generate(id=1, request=request, stream=True, extras=Extras(resumed_tokens=[1, 2])))


def _read_message(path):
    if isinstance(message := Decoder(ToServer)([path.read_bytes()]), Generate):
        Request.parse(message.request)


def _files(pattern):
    return lambda _: [path.read_bytes() for path in sorted(ROOT.glob(pattern))]


TARGETS = {
    "gguf": Target(_gguf_samples, _read_gguf, ".gguf"),
    "config": Target(lambda _: [json.dumps(TINY | one).encode() for one in CONFIGS], open_checkpoint, ".json"),
    "prompts": Target(lambda _: PROMPT_FILES, _read_prompts),
    "trace": Target(lambda _: TRACES, lambda path: read_workload(str(path))),
    "sheet": Target(_files("configs/devices/[al]4*.toml"), lambda path: read_cluster(f"{path}:2"), ".toml"),
    "settings": Target(_files("tests/releases/*/settings-*"), lambda path: Settings.parse(read_config(path)), ".toml"),
    "reply": Target(_reply_samples, _read_reply),
    "message": Target(_message_samples, _read_message),
    **{route.split("/")[2]: _body_target(route) for route in BODIES},
}

ODD_WORDS = [
    *(text.encode() for text in ("-1", "0", "1e999", "nan", "9" * 30, "null", "true", "[]", "{}", '""', '"\\ud800"')),
    *(struct.pack("<I", number) for number in (0, 1, 8, 9, 2**31, 2**32 - 1)),
    b"\xff",
    b"\n",
]
