"""Encodes text without special tokens by SentencePiece's BPE, with the scores of a GGUF file.

The tokenizers package cannot do this exactly: it ranks every merge, while pieces with equal scores must merge from left
to right.
"""

import heapq
import re
from functools import lru_cache

from xgpt.checkpoints.gguf.vocabulary import GGUFVocabulary
from xgpt.core.errors import InvalidRequest

SPACE = "▁"  # how the vocabulary writes a space
_WORD_BOUNDARY = re.compile(f"(?<=[^{SPACE}])(?={SPACE})")
_CACHED_WORDS = 2**15
_MAX_CACHED_CHARACTERS = 32


class SentencePieceEncoder:
    """Starts from single characters, and keeps merging the two neighbours that make the piece with the best score."""

    def __init__(self, vocabulary: GGUFVocabulary) -> None:
        self._vocabulary = vocabulary
        self._ids = {text: token for token, text in enumerate(vocabulary.tokens)}
        self._pieces_span_words = any(SPACE in text.lstrip(SPACE) for text in vocabulary.tokens)
        self._encode_short_word = lru_cache(_CACHED_WORDS)(self._encode_word)

    def encode(self, text: str) -> list[int]:
        text = (" " + text if self._vocabulary.adds_space else text).replace(" ", SPACE)
        tokens = []
        for word in [text] if self._pieces_span_words else _WORD_BOUNDARY.split(text):
            tokens += self._encode_short_word(word) if len(word) <= _MAX_CACHED_CHARACTERS else self._encode_word(word)
        return tokens

    def _encode_word(self, word: str) -> list[int]:
        tokens = []
        for piece in self._pieces(word):
            tokens += [self._ids[piece]] if piece in self._ids else self._as_bytes(piece)
        return tokens

    def _pieces(self, word: str) -> list[str]:
        ends = {start: start + 1 for start in range(len(word))}  # of each piece, by its start
        starts = {start + 1: start for start in range(len(word))}  # of each piece, by its end
        candidates: list[tuple[float, int, int, int]] = []  # a heap of (minus the score, start, boundary, end)

        def propose(boundary: int) -> None:
            if boundary in starts and boundary in ends:
                start, end = starts[boundary], ends[boundary]
                token = self._ids.get(word[start:end])
                if token is not None:
                    heapq.heappush(candidates, (-self._vocabulary.scores[token], start, boundary, end))

        for boundary in range(1, len(word)):
            propose(boundary)
        while candidates:
            _, start, boundary, end = heapq.heappop(candidates)
            if ends.get(start) == boundary and ends.get(boundary) == end:  # neither half has merged since
                del starts[boundary], ends[boundary]
                ends[start] = end
                starts[end] = start
                propose(start)
                propose(end)
        return [word[start:end] for start, end in ends.items()]

    def _as_bytes(self, character: str) -> list[int]:
        """Returns the tokens for a character that is no piece: its bytes, or else the unknown token."""
        names = [f"<0x{byte:02X}>" for byte in character.encode()]
        if all(name in self._ids for name in names):
            return [self._ids[name] for name in names]
        if self._vocabulary.unknown is None:
            raise InvalidRequest(f"the model's vocabulary cannot spell {character!r}")
        return [self._vocabulary.unknown]
