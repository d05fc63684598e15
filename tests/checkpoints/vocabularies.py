"""Small GGUF vocabularies of every kind that xgpt accepts, awkward texts, and what llama.cpp makes of them.

With llama-cpp-python installed, `python -m tests.checkpoints.vocabularies` records its results in llama_cpp.json.
"""

import json
import random
import tempfile
import zlib
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
from gguf import TokenType

from tests.support import save_gguf, tiny_gguf
from xgpt.checkpoints.gguf.pre_tokenizers import PRE_TOKENIZERS
from xgpt.serving.tokenization.codec import BYTE_OF_LETTER

RECORDED = Path(__file__).with_name("llama_cpp.json")
BAR = "\uff5c"
SPECIAL = {
    "<unk>": TokenType.UNKNOWN,
    "<s>": TokenType.CONTROL,
    "</s>": TokenType.CONTROL,
    f"<{BAR}User{BAR}>": TokenType.CONTROL,
    f"<{BAR}begin▁of{BAR}>": TokenType.CONTROL,
    "<think>": TokenType.USER_DEFINED,
    "k>é x<think": TokenType.USER_DEFINED,  # it overlaps the one before
    "\t\t\t": TokenType.USER_DEFINED,
    "[PAD7]": TokenType.UNUSED,
    "<|im_end|>": TokenType.NORMAL,  # these are known by their text
    "<|endoftext|>": TokenType.NORMAL,
    "<|fim_pad|>": TokenType.NORMAL,
    "<|channel|>": TokenType.CONTROL,
}
PARTS = [
    *("a", "b", "A", "ab", "Ab", "AB", "é", "É", "e\u0301", "ß", "Ж", "ж", "ა", "ǅ", "語", "か", "한", "क\u093f", "🙂"),
    *(" ", " ", "  ", "\t", "\n", "\r\n", "\u00a0", "\u3000", "\u2028", "\x85", "\x1c", "\u200d", "\ufeff", "▁"),
    *("1", "23", "4567", "٣", "½", "'s", "'S", "'ll", "'LL", "'", ".", ",", "/", "(", "|", "$", "`", "_", "。", "€"),
]
KINDS = {
    **{name: {"model": "gpt2", "pre": name} for name in PRE_TOKENIZERS},
    "no pre-tokenizer": {"model": "gpt2"},
    "BPE with both ends": {"model": "gpt2", "pre": "qwen2", "add_bos_token": True, "add_eos_token": True},
    "BPE without a beginning": {"model": "gpt2", "pre": "llama-bpe", "add_bos_token": False, "eot_token_id": 40},
    "BPE with inert keys": {"model": "gpt2", "pre": "gpt-2", "add_space_prefix": True, "normalizer.nfc": True},
    "BPE that lacks tokens": {"model": "gpt2", "pre": "smollm", "lacks": ["ab", "Ĝ"]},
    "SentencePiece": {"model": "llama"},
    "SentencePiece without a space": {"model": "llama", "add_space_prefix": False, "add_bos_token": False},
    "SentencePiece with an end": {"model": "llama", "add_eos_token": True, "remove_extra_whitespaces": True},
    "SentencePiece within words": {"model": "llama", "within_words": True},
    "Phi-3": {"model": "llama", "name": "Phi-3-mini"},
}


def awkward_texts(count=400):
    generator = random.Random(0)
    parts = PARTS * 3 + list(SPECIAL) + ["<think>é x<think>"]
    return ["", *("".join(generator.choices(parts, k=generator.randint(1, 12))) for _ in range(count))]


@cache
def byte_pairs():
    """Merges join every two parts, so that a word's boundary anywhere changes the tokens."""
    letter_of = {byte: letter for letter, byte in BYTE_OF_LETTER.items()}
    parts = ["".join(letter_of[byte] for byte in part.encode()) for part in dict.fromkeys("".join(PARTS))]
    within = [(part[:end], part[end]) for part in parts for end in range(1, len(part))]
    between = [(left, right) for left in parts for right in parts]
    random.Random(0).shuffle(between)
    merges = [*within, *between, between[0]]
    whole_words = ["ĠAb", "ĠAB", "456"]  # no merge makes these
    tokens = dict.fromkeys([*sorted(BYTE_OF_LETTER), *map("".join, merges), *whole_words])
    return list(tokens), list(map(" ".join, merges))


def pieces(within_words):
    """Returns pieces of SentencePiece, many of them with equal scores. Some characters are only inside pieces."""
    texts = [text.replace(" ", "▁") for text in awkward_texts()]
    found = [left + right for text in texts for left, right in pairwise(text)] + ["▁" * count for count in range(1, 6)]
    found += [text[:3] for text in texts if text] + list("abAé\n1")
    return [piece for piece in dict.fromkeys(found) if not (within_words and "▁" in piece.lstrip("▁"))]


def write_vocabulary(path, model, name="tiny", lacks=(), within_words=False, template=None, **keys):
    writer = tiny_gguf(path)
    writer.add_name(name)
    writer.add_tokenizer_model(model)
    if model == "llama":
        types = {f"<0x{byte:02X}>": TokenType.BYTE for byte in range(256)}
        types |= dict.fromkeys(pieces(within_words), TokenType.NORMAL)
        types = {**SPECIAL, **types, **SPECIAL}
        writer.add_token_scores([-float(zlib.crc32(piece.encode()) % 4) for piece in types])
    else:
        tokens, merges = byte_pairs()
        types = SPECIAL | {token: TokenType.NORMAL for token in tokens if token not in lacks}
        writer.add_token_merges(merges)
        keys = {"bos_token_id": 1, "eos_token_id": 2} | keys
    writer.add_token_list(list(types))
    writer.add_token_types(list(types.values()))
    if template:
        writer.add_chat_template(template)
    for key, value in keys.items():
        add = {bool: writer.add_bool, int: writer.add_uint32, str: writer.add_string, list: writer.add_array}
        add[type(value)](f"tokenizer.ggml.{key}", value)
    save_gguf(writer, {"token_embd.weight": np.zeros((len(types), 60), np.float16)})
    return len(types)


def summary(tokenizer, count):
    """Returns checksums of all that a tokenizer does with the awkward texts and with its `count` tokens."""
    tokens = [tokenizer.encode(text, add_special_tokens=len(text) % 3 == 0) for text in awkward_texts()]
    spellings = [tokenizer.spelling(token).hex() for token in range(count)]
    return {
        "tokens": zlib.crc32(json.dumps(tokens).encode()),
        "spellings": zlib.crc32(json.dumps(spellings).encode()),
        "hidden": sorted(tokenizer.special_texts),
        "ends": sorted(tokenizer.end_tokens),
    }


class LlamaCpp:
    """llama.cpp's tokenizer, with the interface of xgpt's."""

    def __init__(self, path):
        import llama_cpp
        from llama_cpp._internals import LlamaModel

        parameters = llama_cpp.llama_model_default_params()
        parameters.vocab_only = True
        self._model = model = LlamaModel(path_model=str(path), params=parameters, verbose=False)
        tokens = range(model.n_vocab())
        self.end_tokens = {token for token in tokens if llama_cpp.llama_vocab_is_eog(model.vocab, token)}
        self.special_texts = {token for token in tokens if self.spelling(token) and not self.spelling(token, False)}

    def encode(self, text, add_special_tokens):
        return self._model.tokenize(text.encode(), add_special_tokens, True)

    def spelling(self, token, special=True):
        import ctypes

        import llama_cpp

        buffer = ctypes.create_string_buffer(4096)
        size = llama_cpp.llama_token_to_piece(self._model.vocab, token, buffer, len(buffer), 0, special)
        return buffer.raw[:size]


def record():
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for kind, keys in KINDS.items():
            count = write_vocabulary(path := Path(folder) / f"{kind}.gguf", **keys)
            lines.append(f"{json.dumps(kind)}: {json.dumps(summary(LlamaCpp(path), count))}")
    RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record()
