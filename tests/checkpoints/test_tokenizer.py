"""GGUF vocabularies give the tokens that llama.cpp gives."""

import gguf
import numpy as np
import pytest
from tokenizers import pre_tokenizers

from tests.support import save_gguf, tiny_gguf
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.serving.tokenization.prompts import Vocabulary


@pytest.mark.slow
def test_smollm_splits_off_digits_first(real_model):
    vocabulary = Vocabulary(read_tokenizer(open_checkpoint(real_model)))
    tokens = vocabulary.encode("Steps:\n\n1. Mix", add_special_tokens=True)
    assert [vocabulary.decode([token]) for token in tokens] == ["Steps", ":", "\n\n", "1", ".", " Mix"]


def test_llama3_adds_bos_keeps_whole_words_and_stops_at_end_of_turn(tmp_path):
    tokens = [*sorted(pre_tokenizers.ByteLevel.alphabet()), "ab", "xyz", "<|begin|>", "<|end_of_text|>", "<|eot_id|>"]
    writer = tiny_gguf(tmp_path / "m.gguf")
    writer.add_vocab_size(len(tokens))
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("llama-bpe")
    writer.add_token_list(tokens)
    writer.add_token_types([gguf.TokenType.NORMAL] * 258 + [gguf.TokenType.CONTROL] * 3)
    writer.add_token_merges(["a b"])
    writer.add_bos_token_id(258)
    writer.add_eos_token_id(259)
    save_gguf(writer, {"token_embd.weight": np.zeros((len(tokens), 60), np.float32)})
    vocabulary = Vocabulary(read_tokenizer(open_checkpoint(tmp_path / "m.gguf")))
    assert vocabulary.encode("xyz", add_special_tokens=True) == [258, 257]
    assert vocabulary.encode("xyz", add_special_tokens=False) == [257]
    assert vocabulary.end_tokens == {259, 260}
