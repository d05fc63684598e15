"""The ways in which byte-level BPE tokenizers split text into words, by the names that GGUF files give them.

A GGUF file stores only the name, so a name that is not listed here cannot be tokenized. Each entry gives the words that
llama.cpp gives, which tests/checkpoints/test_tokenizer.py checks.
"""

from typing import NamedTuple


class PreTokenizer(NamedTuple):
    """Holds all that a name implies."""

    patterns: tuple[str, ...]  # each splits the words so far into its matches and the text between them
    keeps_whole_words: bool = False  # a word that is a token is taken as it is, whatever the merges would make of it
    adds_bos: bool = False  # unless the file says otherwise


def _any_of(*patterns: str) -> str:
    return "|".join(patterns)


_CONTRACTION = "'(?:[sStTmMdD]|[rRvV][eE]|[lL][lL])"
_LEADER = r"[^\r\n\p{L}\p{N}]?"  # the space or punctuation mark that a word may begin with
_SYMBOLS = r" ?[^\s\p{L}\p{N}]+"
_SPACES = r"\s*[\r\n]+|\s+(?!\S)|\s+"
_DIGIT = r"\p{N}"
_UP_TO_3_DIGITS = r"\p{N}{1,3}"
_GPT2 = _any_of("'(?:[stmd]|[rv]e|ll)", r" ?\p{L}+", r" ?\p{N}+", _SYMBOLS, r"\s+(?!\S)")

# llama.cpp knows the case of ASCII letters alone. Any other letter counts as both upper and lower case.
_UPPER = r"[\p{L}\p{M}&&[^a-z]]"
_LOWER = r"[\p{L}\p{M}&&[^A-Z]]"
_CASED_WORD = f"(?:{_LEADER}{_UPPER}*{_LOWER}+|{_LEADER}{_UPPER}+{_LOWER}*)"

_DEEPSEEK_CJK = "[\u0800-\u9fa5\uac00-\ud7ff&&\\S]+"
# The letters that have a case, as DeepSeek's first tokenizer lists them.
_DEEPSEEK_LETTERS = (
    "A-Za-z\u00b5\u00c0-\u00d6\u00d8-\u00f6\u00f8-\u01ba\u01bc-\u01bf\u01c4-\u0293\u0295-\u02af\u0370-\u0373\u0376"
    "\u0377\u037b-\u037d\u037f\u0386\u0388-\u038a\u038c\u038e-\u03a1\u03a3-\u03f5\u03f7-\u0481\u048a-\u052f"
    "\u0531-\u0556\u10a0-\u10c5\u13a0-\u13f5\u13f8-\u13fd\u1c90-\u1cba\u1cbd-\u1cbf\u1d00-\u1d2b\u1d6b-\u1d77"
    "\u1d79-\u1d9a\u1e00-\u1f15\u1f18-\u1f1d\u1f20-\u1f45\u1f48-\u1f4d\u1f50-\u1f57\u1f59\u1f5b\u1f5d\u1f5f-\u1f7d"
    "\u1f80-\u1fb4\u1fb6-\u1fbc\u1fbe\u1fc2-\u1fc4\u1fc6-\u1fcc\u1fd0-\u1fd3\u1fd6-\u1fdb\u1fe0-\u1fec\u1ff2-\u1ff4"
    "\u1ff6-\u1ffc\u2102\u2107\u210a-\u2113\u2115\u2119-\u211d\u2124\u2126\u2128\u212a-\u212d\u212f-\u2134\u2139"
    "\u213c-\u213f\u2145-\u2149\u214e\u2183\u2184\u2c00-\u2c7b\u2c7e-\u2ce4\u2ceb-\u2cee\u2cf2\u2cf3\ua640-\ua66d"
    "\ua680-\ua69b\ua722-\ua76f\ua771-\ua787\ua78b-\ua78e\uab70-\uabbf\ufb00-\ufb06\ufb13-\ufb17\uff21-\uff3a"
    "\uff41-\uff5a\U00010400-\U0001044f\U000104b0-\U000104d3\U000104d8-\U000104fb\U00010c80-\U00010cb2"
    "\U00010cc0-\U00010cf2\U000118a0-\U000118df\U0001e900-\U0001e943"
)
_DEEPSEEK_PUNCTUATION = "!-/:-~\uff01-\uff0f\uff1a-\uff5e\u2018-\u201f\u3001\u3002"
_DEEPSEEK_V3_WORDS = _any_of(
    r"[!-/:-@\[-`{-~][A-Za-z]+", r"[^\r\n\p{L}\p{P}\p{S}]?[\p{L}\p{M}]+", r" ?[\p{P}\p{S}]+[\r\n]*", _SPACES
)
_QWEN35 = _any_of(_CONTRACTION, _LEADER + r"[\p{L}\p{M}]+", _DIGIT, r" ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*", _SPACES)
_BLOOM = " ?[^\\s()|.,!?\u2026\u3002\uff0c\u3001\u0964\u06d4\u060c]+"


def _gpt4(digits: str, symbols: str = _SYMBOLS + r"[\r\n]*") -> str:
    """Returns the pattern of GPT-4's tokenizer, which later models vary in these two parts."""
    return _any_of(_CONTRACTION, _LEADER + r"\p{L}+", digits, symbols, _SPACES)


def _by_case(word: str, digits: str) -> str:
    """Returns a pattern that begins a new word at a capital letter."""
    return _any_of(word, digits, _SYMBOLS + r"[\r\n/]*", _SPACES)


_BY_NAMES = {
    "default": PreTokenizer((r"[\p{P}$+<=>^~|]+", _GPT2, r"\p{N}+", "[0-9]{3}")),
    "gpt-2 phi-2 mpt olmo jais gigachat a.x-4.0 mellum exaone4 trillion granite-docling": PreTokenizer((_GPT2,)),
    "smollm starcoder refact command-r codeshell exaone minerva-7b mellum2": PreTokenizer((_DIGIT, _GPT2)),
    "falcon": PreTokenizer((r"[\p{P}$+<=>^~|`]+", _GPT2, "[0-9]{3}")),
    "llama3 llama-v3 llama-bpe falcon3 falcon-h1 midm-2.0 lfm2": PreTokenizer(
        (_gpt4(_UP_TO_3_DIGITS),), keeps_whole_words=True, adds_bos=True
    ),
    "dbrx smaug-bpe chatglm-bpe": PreTokenizer((_gpt4(_UP_TO_3_DIGITS),)),
    "glm4 glm5": PreTokenizer((_gpt4(_UP_TO_3_DIGITS),), keeps_whole_words=True),
    "qwen2 deepseek-r1-qwen stablelm2 megrez kormo hunyuan solar-open grok-2": PreTokenizer((_gpt4(_DIGIT),)),
    "qwen35": PreTokenizer((_QWEN35,)),
    "seed-coder": PreTokenizer((_gpt4(_DIGIT, symbols=_SYMBOLS),)),
    "minicpm5": PreTokenizer((_UP_TO_3_DIGITS, _gpt4(r"\p{N}+")), keeps_whole_words=True),
    "tekken pixtral": PreTokenizer((_by_case(_CASED_WORD, _DIGIT),), keeps_whole_words=True, adds_bos=True),
    "gpt-4o llama4 kanana2 minimax-m2": PreTokenizer((_by_case(f"{_CASED_WORD}(?:{_CONTRACTION})?", _UP_TO_3_DIGITS),)),
    "deepseek-llm": PreTokenizer(
        (
            r"[\r\n]",
            rf"\s?[{_DEEPSEEK_LETTERS}]+",
            rf"\s?[{_DEEPSEEK_PUNCTUATION}]+",
            r"\s+\z",
            _DEEPSEEK_CJK,
            r"\p{N}+",
        )
    ),
    "deepseek-coder": PreTokenizer((r"[\r\n]", r"\s?\p{L}+", r"\s?\p{P}+", _DEEPSEEK_CJK, _DIGIT)),
    "deepseek-v3 hunyuan-dense": PreTokenizer((_UP_TO_3_DIGITS, "[\u3040-\u30ff\u4e00-\u9fa5]+", _DEEPSEEK_V3_WORDS)),
    "bloom poro-chat gpt3-finnish": PreTokenizer((_BLOOM,)),
    "viking": PreTokenizer((_BLOOM, _DIGIT)),
}
PRE_TOKENIZERS = {name: pre_tokenizer for names, pre_tokenizer in _BY_NAMES.items() for name in names.split()}
