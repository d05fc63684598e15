"""Describes a vocabulary to llguidance: the bytes of each token, and the tokens with which a given text is written."""

from collections.abc import Set

from llguidance import LLTokenizer, TokenizerWrapper

from xgpt.serving.tokenization.vocabulary import Vocabulary

_LEAD = "\n"  # text is encoded after this, or SentencePiece would put a space before it


class _TokenTable:
    """Has the attributes that `TokenizerWrapper` reads. Text never matches a special token or an end token."""

    bos_token_id = None

    def __init__(self, vocabulary: Vocabulary, size: int, end_tokens: list[int]) -> None:
        self._vocabulary = vocabulary
        self.tokens = [vocabulary.spelling(token) for token in range(size)] + [b"<end>"]
        self.eos_token_id = end_tokens[0]
        special = {*vocabulary.special_texts, *end_tokens, size}
        self.special_token_ids = [token for token in special if token <= size]
        self._ordinary = {token: text for token, text in enumerate(self.tokens) if text and token not in special}
        self._by_spelling = {text: token for token, text in self._ordinary.items()}
        self._longest = max(map(len, self._by_spelling), default=0)
        self._lead_tokens = len(vocabulary.encode(_LEAD, add_special_tokens=False))

    def __call__(self, text: bytes) -> list[int]:
        """Returns tokens that spell exactly this text: the tokenizer's own if they do, and else the longest ones."""
        for lead, skipped in (("", 0), (_LEAD, self._lead_tokens)):
            tokens = self._vocabulary.encode(lead + text.decode(), add_special_tokens=False)[skipped:]
            if b"".join(self._ordinary.get(token, b"\xff") for token in tokens) == text:
                return tokens
        return self._longest_first(text)

    def _longest_first(self, text: bytes) -> list[int]:
        """The result ends early at a byte that no token has."""
        tokens = []
        start = 0
        while start < len(text):
            pieces = (text[start : start + length] for length in range(min(self._longest, len(text) - start), 0, -1))
            if not (piece := next((piece for piece in pieces if piece in self._by_spelling), None)):
                break
            tokens.append(self._by_spelling[piece])
            start += len(piece)
        return tokens


def token_table(vocabulary: Vocabulary, size: int, end_tokens: Set[int]) -> LLTokenizer:
    """Returns the table for a model with `size` logits. One more token stands in for a model that has no end token."""
    ends = sorted(token for token in end_tokens if token < size) or [size]
    return LLTokenizer(TokenizerWrapper(_TokenTable(vocabulary, size, ends)), eos_token=ends)
