"""GGUF vocabularies give the tokens that llama.cpp gives."""

import json
import os
from pathlib import Path

import pytest
from measurement.gguf_export import _add_vocabulary
from tokenizers import Tokenizer

from tests.checkpoints.vocabularies import BAR, KINDS, RECORDED, LlamaCpp, awkward_texts, summary, write_vocabulary
from tests.support import ROOT, save_gguf, tiny_gguf, tiny_spec
from xgpt import InvalidRequest
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.checkpoints.tokenizer import _read_gguf, read_tokenizer
from xgpt.core.request import Request
from xgpt.serving.tokenization.prompts import prompt_tokens
from xgpt.serving.tokenization.vocabulary import Vocabulary

# The files ggml-vocab-*.gguf in the models folder of llama.cpp's source.
PUBLISHED = sorted(Path(os.environ.get("LLAMA_CPP_MODELS", "/nowhere")).glob("ggml-vocab-*.gguf"))
SPEC = tiny_spec(vocab_size=10**5)


@pytest.fixture
def vocabulary_with(tmp_path):
    def write(**keys):
        write_vocabulary(tmp_path / "m.gguf", **keys)
        return Vocabulary(read_tokenizer(open_checkpoint(tmp_path / "m.gguf")))

    return write


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_tokenizer_does_what_llama_cpp_did(vocabulary_with, kind):
    vocabulary = vocabulary_with(**KINDS[kind])
    assert summary(vocabulary, len(vocabulary.files.tokenizer.tokens)) == json.loads(RECORDED.read_text())[kind]


@pytest.mark.slow
@pytest.mark.parametrize("path", PUBLISHED, ids=lambda path: path.stem)
def test_a_published_vocabulary_is_refused_or_gives_the_tokens_of_llama_cpp(path):
    pytest.importorskip("llama_cpp")
    if GGUFFile(path).metadata["tokenizer.ggml.model"] not in ("llama", "gpt2"):
        with pytest.raises(InvalidRequest, match="are supported"):
            _read_gguf(GGUFFile(path))
        return
    ours, theirs = Vocabulary(_read_gguf(GGUFFile(path))), LlamaCpp(path)
    for text in awkward_texts(3000):
        assert ours.encode(text, add_special_tokens=True) == theirs.encode(text, True), ascii(text)
    assert (ours.end_tokens, ours.special_texts.keys()) == (theirs.end_tokens, theirs.special_texts)


@pytest.mark.parametrize("beginning", ["{{ bos_token }}", ""])
def test_control_tokens_with_any_characters_stay_whole_and_a_chat_has_one_beginning(vocabulary_with, beginning):
    template = f"{beginning}<{BAR}User{BAR}>{{{{ messages[0].content }}}}<think>"
    vocabulary = vocabulary_with(model="gpt2", pre="qwen2", add_bos_token=True, bos_token_id=4, template=template)
    bos, letter = prompt_tokens(Request(prompt="a"), vocabulary, SPEC)
    chat = prompt_tokens(Request(messages=[{"role": "user", "content": "a"}]), vocabulary, SPEC)
    assert (bos, chat, vocabulary.decode(chat)) == (4, [4, 3, letter, 5], "a<think>")


@pytest.mark.parametrize("keys", [{"model": "llama"}, {"model": "gpt2", "pre": "llama-bpe"}], ids=str)
def test_text_without_special_tokens_decodes_to_itself(vocabulary_with, keys):
    vocabulary = vocabulary_with(**keys)
    for text in awkward_texts():
        if not {*"<▁[\t"} & {*text}:
            assert vocabulary.decode(vocabulary.encode(text, add_special_tokens=True)) == text


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"model": "bert"}, "model is 'bert'"),
        ({"model": "gpt2", "pre": "kimi-k2"}, "pre-tokenizer 'kimi-k2' is not supported"),
        ({"model": "gpt2", "pre": "qwen2", "suppress_tokens": [1]}, "suppress_tokens"),
        ({"model": "gpt2", "pre": "qwen2", "metaspace.prepend_scheme": "first"}, "prepend_scheme 'first'"),
        ({"model": "llama", "scores": [0.0]}, "scores has 1 entries"),
        ({"model": "llama", "token_type": 3}, "token_type should be an array"),
        ({"model": "llama", "tokens": [1, 2]}, "tokens.0"),
    ],
    ids=str,
)
def test_a_tokenizer_that_would_give_wrong_tokens_is_refused(vocabulary_with, keys, cause):
    with pytest.raises(InvalidRequest, match=rf"tokenizer of .*m\.gguf: .*{cause}"):
        vocabulary_with(**keys)


def test_the_demo_models_vocabulary_gives_the_same_tokens_in_a_gguf_file(real_model, tmp_path):
    config = json.loads((real_model / "config.json").read_text())
    _add_vocabulary(writer := tiny_gguf(tmp_path / "m.gguf"), real_model, config, "smollm")
    save_gguf(writer, {})
    ours = Vocabulary(_read_gguf(GGUFFile(tmp_path / "m.gguf")))
    theirs = Tokenizer.from_file(str(real_model / "tokenizer.json"))
    for text in [(ROOT / "README.md").read_text(), *awkward_texts()]:
        assert ours.encode(text, add_special_tokens=True) == theirs.encode(text).ids
    tokens = ours.encode("Steps:\n\n1. Mix", add_special_tokens=True)
    assert [ours.decode([token]) for token in tokens] == ["Steps", ":", "\n\n", "1", ".", " Mix"]
