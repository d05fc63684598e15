"""Makes a model so small that a benchmark measures xgpt's own overhead rather than the kernels."""


def save_small_model(folder: str) -> str:
    """Saves a four-layer Llama with random weights, and returns `folder`."""
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = {
        "hidden_size": 128,
        "intermediate_size": 256,
        "num_hidden_layers": 4,
        "num_attention_heads": 4,
        "vocab_size": 1000,
    }
    LlamaForCausalLM(LlamaConfig.from_dict(sizes)).save_pretrained(folder)
    return folder
