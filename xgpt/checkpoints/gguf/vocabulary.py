"""Reads the `tokenizer.ggml.*` keys of a GGUF file, with the defaults and corrections that llama.cpp applies.

Whatever would change the tokens and is not implemented is refused.
"""

import logging
from typing import Any, Literal

from gguf import TokenType

from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.checkpoints.gguf.pre_tokenizers import PRE_TOKENIZERS, PreTokenizer
from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record

log = logging.getLogger(__name__)

# Tokens of these types are matched whole in a prompt, before the rest of it is encoded.
SPECIAL_TYPES = (TokenType.CONTROL, TokenType.UNKNOWN, TokenType.USER_DEFINED)

_PREFIX = "tokenizer.ggml."
_ID_SUFFIX = "_token_id"
_APPLIED_KEYS = {
    *("model", "pre", "tokens", "token_type", "scores", "merges"),
    *("add_bos_token", "add_eos_token", "add_space_prefix", "suppress_tokens", "metaspace.prepend_scheme"),
}
# llama.cpp uses these only for other kinds of tokenizer, or only to tidy decoded text outside generation.
_INERT_KEYS = {
    *("token_type_count", "add_sep_token", "remove_extra_whitespaces", "precompiled_charsmap", "dna_auto_tags"),
    *("clean_spaces", "normalizer.nfc", "normalizer.lowercase", "normalizer.strip_accents"),
}
_SENTENCEPIECE_IDS = {"unknown": 0, "bos": 1, "eos": 2}  # where the file names none
_OLDER_ROLES = {"fim_pre": "prefix", "fim_suf": "suffix", "fim_mid": "middle"}
# The variables by which chat templates know special tokens, and their roles. The misspelling is GGUF's.
_TEMPLATE_ROLES = {
    "bos_token": "bos",
    "eos_token": "eos",
    "unk_token": "unknown",
    "pad_token": "padding",
    "sep_token": "seperator",
    "mask_token": "mask",
}

# Converters often give control tokens the wrong type, so llama.cpp also knows them by their text. These end an answer.
_BAR = "\uff5c"  # DeepSeek's tokens have full-width bars
_END_TEXTS = {
    *("<|eot_id|>", "<|eom_id|>", "<|eot|>", "<|im_end|>", "<|end|>", "<|endoftext|>", "<|end_of_text|>", "</s>"),
    *("<|return|>", "<|call|>", "<|calls|>", "<|flush|>", "<end_of_turn>", "<end_of_utterance>", "<eos>", "<turn|>"),
    *("<EOT>", "_<EOT>", "[EOT]", "[EOS]", "<|tool_response>", "[e~[", "<|ifm|im_end|>"),
    f"<{_BAR}end▁of▁sentence{_BAR}>",
}
# The tokens for filling in the middle of code, by role. A text counts only if the file gives the role no id.
_FILL_IN_TEXTS = {
    "fim_pre": "<|fim_prefix|> <fim-prefix> <fim_prefix> <PRE> ▁<PRE> <|code_prefix|> <|prefix|> "
    f"<{_BAR}fim▁begin{_BAR}>",
    "fim_suf": "<|fim_suffix|> <fim-suffix> <fim_suffix> <SUF> ▁<SUF> <|code_suffix|> <|suffix|> "
    f"<{_BAR}fim▁hole{_BAR}>",
    "fim_mid": "<|fim_middle|> <fim-middle> <fim_middle> <MID> ▁<MID> <|code_middle|> <|middle|> "
    f"<{_BAR}fim▁end{_BAR}>",
    "fim_pad": "<|fim_pad|> <fim-pad> <fim_pad> <PAD> [PAD]",
    "fim_rep": "<|fim_repo|> <|repo_name|> <fim-repo> <REPO> <reponame>",
    "fim_sep": "<|file_sep|>",
}
_END_ROLES = ("eos", "eot", "eom", "fim_pad", "fim_rep", "fim_sep")
_SHOWN_TEXTS = ("<|channel|>", "<|message|>", "<|start|>", "<|constrain|>")  # they structure an answer, and stay in it


class GGUFVocabulary(Record):
    """Holds all that is needed to tokenize as llama.cpp does."""

    kind: Literal["sentencepiece", "bpe"]
    tokens: list[str]
    types: list[int]  # a `gguf.TokenType` for each token
    bos: int | None  # the token that begins every prompt, if any
    eos: int | None  # the token that ends every prompt, if any
    unknown: int | None
    space_eaters: list[int]  # special tokens after which white space is dropped
    # For SentencePiece:
    scores: list[float]
    adds_space: bool  # at the start of the text, and after each special token
    # For byte-level BPE:
    merges: list[str]  # each is two tokens with a space between them
    patterns: tuple[str, ...]
    keeps_whole_words: bool


class VocabularyReader:
    """Interprets the keys of one file. Raises `InvalidRequest` for a tokenizer that is damaged or not supported."""

    def __init__(self, file: GGUFFile) -> None:
        self._file = file
        self._keys = {
            key.removeprefix(_PREFIX): value for key, value in file.metadata.items() if key.startswith(_PREFIX)
        }
        model = self._keys.get("model")
        if model not in ("llama", "gpt2"):
            raise InvalidRequest(f"{_PREFIX}model is {model!r}; 'llama' (SentencePiece) and 'gpt2' (BPE) are supported")
        self._is_sentencepiece = model == "llama"
        self._check_keys()
        self._tokens = file.array(_PREFIX + "tokens")
        self._ids = {text: token for token, text in enumerate(self._tokens)}

    def _check_keys(self) -> None:
        if self._keys.get("suppress_tokens"):
            raise InvalidRequest(f"{_PREFIX}suppress_tokens is not supported")
        scheme = self._keys.get("metaspace.prepend_scheme", "never")
        if scheme != "never" and not self._is_sentencepiece:
            raise InvalidRequest(f"{_PREFIX}metaspace.prepend_scheme {scheme!r} is not supported")
        for key in self._keys.keys() - _APPLIED_KEYS - _INERT_KEYS:
            if not key.endswith(_ID_SUFFIX):
                log.warning("%s: ignoring the unknown key %r", self._file.path, _PREFIX + key)

    def vocabulary(self) -> GGUFVocabulary:
        is_sentencepiece = self._is_sentencepiece
        pre_tokenizer = PreTokenizer((), adds_bos=True) if is_sentencepiece else self._pre_tokenizer()
        if not is_sentencepiece and "merges" not in self._keys:
            raise InvalidRequest(f"{_PREFIX}merges is missing")
        types = self._types()
        fields = {
            "kind": "sentencepiece" if is_sentencepiece else "bpe",
            "tokens": self._tokens,
            "types": types,
            "bos": self._id("bos") if self._keys.get("add_bos_token", pre_tokenizer.adds_bos) else None,
            "eos": self._id("eos") if self._keys.get("add_eos_token") else None,
            "unknown": self._id("unknown"),
            "space_eaters": self._space_eaters(types),
            "scores": self._for_each_token("scores", 0.0) if is_sentencepiece else [],
            "adds_space": is_sentencepiece and self._keys.get("add_space_prefix", True),
            "merges": [] if is_sentencepiece else self._file.array(_PREFIX + "merges"),
            "patterns": pre_tokenizer.patterns,
            "keeps_whole_words": pre_tokenizer.keeps_whole_words,
        }
        return GGUFVocabulary.parse(fields)

    def named_tokens(self) -> dict[str, str]:
        """Returns the text of each special token that chat templates know by a name."""
        ids = {name: self._id(role) for name, role in _TEMPLATE_ROLES.items()}
        return {name: self._tokens[token] for name, token in ids.items() if token is not None}

    def end_tokens(self) -> list[int]:
        """Returns every token that ends an answer."""
        by_text = {self._ids[text] for text in _END_TEXTS - self._false_ends().keys() if text in self._ids}
        by_role = {token for role in _END_ROLES for token in self._ids_or_lookalikes(role)}
        return sorted(by_text | by_role)

    def _pre_tokenizer(self) -> PreTokenizer:
        name = self._keys.get("pre")
        if not name:
            log.warning("%s names no pre-tokenizer, which may harm its answers; convert it again", self._file.path)
            return PRE_TOKENIZERS["default"]
        if name not in PRE_TOKENIZERS:
            raise InvalidRequest(f"the pre-tokenizer {name!r} is not supported; use the model's Hugging Face folder")
        return PRE_TOKENIZERS[name]

    def _for_each_token(self, key: str, default: object) -> list[Any]:
        count = len(self._tokens)
        if key not in self._keys:
            return [default] * count
        values = self._file.array(_PREFIX + key)
        if len(values) < count:
            raise InvalidRequest(f"{_PREFIX}{key} has {len(values)} entries for {count} tokens")
        return values[:count]

    def _id(self, role: str) -> int | None:
        """Returns the token that has a role such as "bos". An id outside the vocabulary counts as none."""
        candidates = (
            self._keys.get(_OLDER_ROLES.get(role, role) + _ID_SUFFIX),
            self._keys.get(role + _ID_SUFFIX),
            _SENTENCEPIECE_IDS.get(role) if self._is_sentencepiece else None,
        )
        return next((token for token in candidates if type(token) is int and 0 <= token < len(self._tokens)), None)

    def _ids_or_lookalikes(self, role: str) -> list[int]:
        token = self._id(role)
        if token is not None:
            return [token]
        return [self._ids[text] for text in _FILL_IN_TEXTS.get(role, "").split() if text in self._ids]

    def _false_ends(self) -> dict[str, TokenType]:
        """Returns the texts that end an answer in most models but not in this one, with their true types."""
        false_ends = {}
        has_calls = "<|call|>" in self._ids or "<|calls|>" in self._ids
        if has_calls and ("<|return|>" in self._ids or "<|flush|>" in self._ids):
            false_ends["<|end|>"] = TokenType.USER_DEFINED  # it ends only one message of an answer
        if "<|tool_response>" in self._ids:
            false_ends["</s>"] = TokenType.NORMAL
        return false_ends

    def _types(self) -> list[int]:
        """Returns the type of each token, corrected for the tokens that are known by their text."""
        corrections = dict.fromkeys(_END_TEXTS, TokenType.CONTROL)
        for role, texts in _FILL_IN_TEXTS.items():
            if self._id(role) is None:
                corrections |= dict.fromkeys(texts.split(), TokenType.CONTROL)
        corrections |= dict.fromkeys(_SHOWN_TEXTS, TokenType.USER_DEFINED) | self._false_ends()
        stored_types = self._for_each_token("token_type", TokenType.NORMAL)
        return [corrections.get(text, stored) for text, stored in zip(self._tokens, stored_types, strict=True)]

    def _space_eaters(self, types: list[int]) -> list[int]:
        """Returns Phi-3's special tokens that drop the white space after them. Only the model's name tells."""
        name = str(self._file.metadata.get("general.name", "")).lower()
        if "phi-3" not in name and "phi3" not in name:
            return []
        special = [token for token, token_type in enumerate(types) if token_type in SPECIAL_TYPES]
        return [token for token in special if self._tokens[token] not in ("<unk>", "<s>", "<|endoftext|>")]
