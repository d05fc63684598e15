"""Makes a model so small that a benchmark measures xgpt's own overhead rather than the kernels."""

_SIZES = {
    "hidden_size": 128,
    "intermediate_size": 256,
    "num_hidden_layers": 4,
    "num_attention_heads": 4,
    "vocab_size": 1000,
}


def save_small_model(folder: str, **changes: float) -> str:
    """Saves a Llama with random weights, and returns `folder`. `changes` are entries for its config."""
    import torch
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(0)
    LlamaForCausalLM(LlamaConfig.from_dict(_SIZES | changes)).save_pretrained(folder)
    return folder


def save_small_text_model(folder: str, **changes: float) -> str:
    """Saves such a model with a tokenizer that has one token for each byte, so that it can follow grammars."""
    from tokenizers import Tokenizer, decoders, models, pre_tokenizers

    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokenizer = Tokenizer(models.BPE({letter: index for index, letter in enumerate(alphabet)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    tokenizer.add_special_tokens(["</s>"])
    tokenizer.save(f"{folder}/tokenizer.json")
    # With larger weights than usual, the whole context decides each token.
    return save_small_model(folder, vocab_size=257, eos_token_id=256, initializer_range=0.1, **changes)
