"""Finds the character at which each token begins in a choice's text, for the `text_offset` of /v1/completions."""

from collections.abc import Sequence
from functools import partial

from xgpt.serving.tokenization.detokenizer import Detokenizer
from xgpt.serving.tokenization.vocabulary import Vocabulary


class OutputOffsets:
    """Follows the output of one choice. Special tokens take no room in it."""

    def __init__(self, vocabulary: Vocabulary | None, prompt: list[int], start_offset: int) -> None:
        self._detokenizer = vocabulary and Detokenizer(vocabulary.decode, prompt, (), vocabulary.special_texts)
        self._offset = start_offset

    def advance(self, tokens: Sequence[int]) -> list[int]:
        """Returns the offsets of the next tokens."""
        offsets = []
        for token in tokens:
            offsets.append(self._offset)
            self._offset += len(self._detokenizer.add(token)) if self._detokenizer else 0
        return offsets


def echo_of(vocabulary: Vocabulary | None, tokens: list[int]) -> str:
    """Returns the text that stands for a prompt of token ids. It spells the special tokens out."""
    return vocabulary.decode(tokens, keep_special_tokens=True) if vocabulary else ""


def prompt_offsets(vocabulary: Vocabulary | None, tokens: list[int], text: str | None) -> list[int]:
    """Returns the offsets of a prompt's tokens in its text, or in its echo if it was given as token ids.

    A tokenizer adds tokens and spaces that the user's text lacks, and drops others. So each token is matched against
    the text in turn.
    """
    if not vocabulary:
        return [0] * len(tokens)
    added = 0 if text is None else _added_at_start(vocabulary, tokens)
    text = echo_of(vocabulary, tokens) if text is None else text
    detokenizer = Detokenizer(partial(vocabulary.decode, keep_special_tokens=True), [])
    offsets = [0] * added
    offset = 0
    for token in tokens[added:]:
        offsets.append(offset)
        offset = _offset_after(detokenizer.add(token), text, offset)
    return offsets


def _added_at_start(vocabulary: Vocabulary, tokens: list[int]) -> int:
    """Returns how many of a text's first tokens the tokenizer puts before every text."""
    ordinary = vocabulary.encode("a", add_special_tokens=False)
    framed = vocabulary.encode("a", add_special_tokens=True)
    return min(framed.index(ordinary[0]) if ordinary else 0, len(tokens))


def _offset_after(piece: str, text: str, offset: int) -> int:
    """Returns where the text goes on after a token's piece, which begins at `offset` but for white space."""
    for candidate in (piece, piece.removeprefix(" ")):
        if text.startswith(candidate, offset):
            return offset + len(candidate)
    word = piece.lstrip()
    start = offset
    while word and text[start : start + 1].isspace():
        start += 1
    # If the word is not there either, the tokenizer has normalized it.
    return start + len(word) if text.startswith(word, start) else min(offset + len(piece), len(text))
