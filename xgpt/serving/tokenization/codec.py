"""The interface of a tokenizer, and its implementation for the tokenizers of Hugging Face folders."""

import re
from collections.abc import Mapping
from typing import Protocol

from tokenizers import Tokenizer

# A byte-level vocabulary writes a printable byte as itself, and the others as the letters from U+0100 on.
_PRINTABLE = [byte for byte in range(33, 256) if chr(byte).isprintable()]
BYTE_OF_LETTER = {chr(byte): byte for byte in _PRINTABLE} | {
    chr(256 + place): byte for place, byte in enumerate(sorted({*range(256)} - {*_PRINTABLE}))
}
BYTE_TOKEN = re.compile(r"<0x([0-9A-Fa-f]{2})>")  # how SentencePiece writes a byte


class Codec(Protocol):
    """Turns text into tokens and back."""

    @property
    def special_texts(self) -> Mapping[int, str]:
        """The text of each special token. A prompt may spell these tokens out, but an answer's text leaves them out."""

    def encode(self, text: str, *, add_special_tokens: bool) -> list[int]:
        """Returns the tokens of a text. With `add_special_tokens`, they include those that frame every prompt."""

    def encode_chat(self, text: str) -> list[int]:
        """Returns the tokens of a conversation that a chat template has written."""

    def decode(self, tokens: list[int], *, keep_special_tokens: bool = False) -> str:
        """Returns the text of the tokens. SentencePiece drops the space that a text begins with."""

    def spelling(self, token: int) -> bytes:
        """Returns the bytes that a token adds in the middle of a text, which may be only part of a character.

        For a special token they are its name.
        """


class HuggingFaceCodec:
    """Tokenizes as transformers does, given the JSON of the tokenizers package."""

    def __init__(self, definition: str) -> None:
        self._tokenizer = Tokenizer.from_str(definition)
        self._tokenizer.no_truncation()
        self._tokenizer.no_padding()
        added = self._tokenizer.get_added_tokens_decoder()
        self.special_texts = {token: entry.content for token, entry in added.items() if entry.special}

    def encode(self, text: str, *, add_special_tokens: bool) -> list[int]:
        # The batch form releases the interpreter's lock.
        ids: list[int] = self._tokenizer.encode_batch_fast([text], add_special_tokens=add_special_tokens)[0].ids
        return ids

    def encode_chat(self, text: str) -> list[int]:
        return self.encode(text, add_special_tokens=False)  # a chat template writes its own special tokens

    def decode(self, tokens: list[int], *, keep_special_tokens: bool = False) -> str:
        text: str = self._tokenizer.decode(tokens, skip_special_tokens=not keep_special_tokens)
        return text

    def spelling(self, token: int) -> bytes:
        if token in self.special_texts:
            return str(self.special_texts[token]).encode()
        if (name := self._tokenizer.id_to_token(token)) is None:  # the model's vocabulary is padded
            return b""
        if byte := BYTE_TOKEN.fullmatch(name):
            return bytes.fromhex(byte[1])
        once, twice = (self.decode([token] * count) for count in (1, 2))
        if "\ufffd" in once and all(letter in BYTE_OF_LETTER for letter in name):
            return bytes(BYTE_OF_LETTER[letter] for letter in name)
        return twice[len(once) :].encode()  # at the start of a text, a token may lose its space
