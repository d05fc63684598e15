"""Encodes text without special tokens by byte-level BPE, with the merges of a GGUF file."""

from tokenizers import Regex, Tokenizer, models, pre_tokenizers

from xgpt.checkpoints.gguf.vocabulary import GGUFVocabulary


def _pairs(merges: list[str]) -> list[tuple[str, str]]:
    """Returns the two halves of each merge. A merge that is listed twice keeps its first rank."""
    pairs = []
    for merge in dict.fromkeys(merges):
        space = merge.find(" ", 1)
        if space > 0:
            pairs.append((merge[:space], merge[space + 1 :]))
    return pairs


class BytePairEncoder:
    """Runs the tokenizers package.

    That package needs an id for every byte and every part of a merge, while llama.cpp merges by text. So whatever the
    vocabulary lacks gets a stand-in past its end, which is then spelled with the ASCII characters that it has.
    """

    def __init__(self, vocabulary: GGUFVocabulary) -> None:
        ids = {text: token for token, text in enumerate(vocabulary.tokens)}
        pairs = _pairs(vocabulary.merges)
        needed = {text for left, right in pairs for text in (left, right, left + right)}
        lacking = sorted(needed.union(pre_tokenizers.ByteLevel.alphabet()) - ids.keys())
        stand_ins = {text: token for token, text in enumerate(lacking, start=len(vocabulary.tokens))}
        self._replacements = {
            token: [ids[letter] for letter in text if letter.isascii() and letter in ids]
            for text, token in stand_ins.items()
        }
        self._tokenizer = Tokenizer(models.BPE(ids | stand_ins, pairs, ignore_merges=vocabulary.keeps_whole_words))
        splits = [pre_tokenizers.Split(Regex(pattern), "isolated") for pattern in vocabulary.patterns]
        as_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
        self._tokenizer.pre_tokenizer = pre_tokenizers.Sequence([*splits, as_bytes])

    def encode(self, text: str) -> list[int]:
        # The batch form releases the interpreter's lock.
        tokens: list[int] = self._tokenizer.encode_batch_fast([text])[0].ids
        if self._replacements.keys().isdisjoint(tokens):
            return tokens
        return [real for token in tokens for real in self._replacements.get(token, [token])]
