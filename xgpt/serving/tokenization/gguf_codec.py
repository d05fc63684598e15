"""Tokenizes with the vocabulary of a GGUF file, as llama.cpp does."""

from functools import cache

from gguf import TokenType

from xgpt.checkpoints.gguf.vocabulary import SPECIAL_TYPES, GGUFVocabulary
from xgpt.serving.tokenization.byte_pairs import BytePairEncoder
from xgpt.serving.tokenization.codec import BYTE_OF_LETTER, BYTE_TOKEN
from xgpt.serving.tokenization.sentencepiece import SPACE, SentencePieceEncoder

_ASCII_SPACES = " \t\n\v\f\r"


class GGUFCodec:
    """Implements `Codec`. Special tokens are cut out first, and each fragment between them is encoded alone."""

    def __init__(self, vocabulary: GGUFVocabulary) -> None:
        self._vocabulary = vocabulary
        is_sentencepiece = vocabulary.kind == "sentencepiece"
        self._encoder = SentencePieceEncoder(vocabulary) if is_sentencepiece else BytePairEncoder(vocabulary)
        texts = vocabulary.tokens
        whole = [token for token, kind in enumerate(vocabulary.types) if kind in SPECIAL_TYPES and texts[token]]
        self._longest_first = sorted(whole, key=lambda token: -len(texts[token].encode()))
        # A user-defined token, such as "<think>", is matched whole too, but it shows in an answer.
        self.special_texts = {
            token: texts[token] for token in whole if vocabulary.types[token] != TokenType.USER_DEFINED
        }
        self._cached_spelling = cache(self._spell)

    def _spell(self, token: int) -> bytes:
        if token >= len(self._vocabulary.tokens):  # the model has more embeddings than the vocabulary has tokens
            return b""
        text = self._vocabulary.tokens[token]
        token_type = self._vocabulary.types[token]
        if token_type in SPECIAL_TYPES:
            return text.encode()
        if token_type == TokenType.BYTE and (byte := BYTE_TOKEN.fullmatch(text)):
            return bytes.fromhex(byte[1])
        if token_type != TokenType.NORMAL:
            return b""  # an unused token pads the vocabulary
        if self._vocabulary.kind == "sentencepiece":
            return text.replace(SPACE, " ").encode()
        try:
            return bytes(map(BYTE_OF_LETTER.__getitem__, text))
        except KeyError:  # an added token that the converter has called normal
            return text.encode()

    def encode(self, text: str, *, add_special_tokens: bool) -> list[int]:
        tokens = []
        for fragment in self._fragments(text):
            tokens += [fragment] if isinstance(fragment, int) else self._encoder.encode(fragment)
        if add_special_tokens and self._vocabulary.bos is not None:
            tokens.insert(0, self._vocabulary.bos)
        if add_special_tokens and self._vocabulary.eos is not None:
            tokens.append(self._vocabulary.eos)
        return tokens

    def encode_chat(self, text: str) -> list[int]:
        """Encodes a rendered chat, and adds the BOS token if the file asks for one and the template wrote none."""
        tokens = self.encode(text, add_special_tokens=False)
        bos = self._vocabulary.bos
        return tokens if bos is None or tokens[:1] == [bos] else [bos, *tokens]

    def _fragments(self, text: str) -> list[str | int]:
        """Returns the special tokens in the text, and the texts between them. Of two that overlap, the longer wins."""
        fragments: list[str | int] = [text] if text else []
        for token in self._longest_first:
            if self._vocabulary.tokens[token] in text:
                fragments = [part for fragment in fragments for part in self._split_at(token, fragment)]
        return fragments

    def _split_at(self, token: int, fragment: str | int) -> list[str | int]:
        if isinstance(fragment, int):
            return [fragment]
        first, *others = fragment.split(self._vocabulary.tokens[token])
        parts: list[str | int] = [first]
        for text in others:
            parts += [token, text.lstrip(_ASCII_SPACES) if token in self._vocabulary.space_eaters else text]
        return [part for part in parts if part != ""]

    def decode(self, tokens: list[int], *, keep_special_tokens: bool = False) -> str:
        shown = [token for token in tokens if keep_special_tokens or token not in self.special_texts]
        text = b"".join(map(self.spelling, shown)).decode(errors="replace")
        return text.removeprefix(" ") if self._vocabulary.adds_space else text

    def spelling(self, token: int) -> bytes:
        return self._cached_spelling(token)
