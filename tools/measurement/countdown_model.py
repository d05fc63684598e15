"""Makes a model whose answers end by themselves, after as many tokens as a benchmark wants.

`max_tokens` would tell the server the length, a cancelled answer teaches it nothing, and sampling options take time.
"""

from pathlib import Path

from xgpt.core.model import ModelSpec

MIN_VOCABULARY = 1024


def save_countdown_model(folder: Path, like: ModelSpec, layers: int) -> None:
    """Saves a Llama with so many layers of another model's size.

    Its likeliest token is the last one less 1, and 0 ends the answer. So a prompt that ends in n gets n tokens.
    """
    import torch
    from transformers import LlamaConfig, LlamaForCausalLM

    vocabulary = max(MIN_VOCABULARY, like.vocabulary * layers // like.layers)  # the output head keeps its share
    sizes = {"hidden_size": like.hidden, "intermediate_size": like.feed_forward, "num_hidden_layers": layers}
    heads = {"num_attention_heads": like.heads, "num_key_value_heads": like.kv_heads, "head_dim": like.head_size}
    tokens = {"vocab_size": vocabulary, "eos_token_id": 0, "tie_word_embeddings": False}
    torch.manual_seed(0)
    # The layers' weights are so small that they change next to nothing, but they take as long as any.
    model = LlamaForCausalLM(LlamaConfig.from_dict(sizes | heads | tokens | {"initializer_range": 0.002}))
    embedding = torch.randn(vocabulary, like.hidden)
    model.model.embed_tokens.weight.data = embedding
    model.lm_head.weight.data = embedding.roll(-1, 0) / like.hidden
    model.half().save_pretrained(folder)
