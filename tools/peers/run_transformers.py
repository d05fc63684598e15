"""transformers' `generate`, on left-padded batches that run until their longest output ends."""

from typing import Any

import torch
from driver import Finished, serve
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM


class Transformers:
    def __init__(self, model: str, threads: int, dtype: str) -> None:
        torch.set_num_threads(threads)
        kind = AutoModelForSeq2SeqLM if AutoConfig.from_pretrained(model).is_encoder_decoder else AutoModelForCausalLM
        self._model: Any = kind.from_pretrained(model, dtype=dtype)
        self._open = list[tuple[int, list[int], int]]()

    def add(self, number: int, prompt: list[int], output: int) -> None:
        self._open.append((number, prompt, output))

    def step(self) -> Finished:
        batch, self._open = self._open, []
        width, longest = max(len(prompt) for _, prompt, _ in batch), max(output for *_, output in batch)
        tokens = torch.tensor([[-1] * (width - len(prompt)) + prompt for _, prompt, _ in batch])
        options = {"attention_mask": (tokens >= 0).long(), "min_new_tokens": longest, "max_new_tokens": longest}
        outputs = self._model.generate(tokens.clamp(min=0), do_sample=False, **options)[:, -longest:].tolist()
        return [(number, own[:output]) for (number, _, output), own in zip(batch, outputs, strict=True)]

    def clear(self) -> None:
        self._open.clear()


if __name__ == "__main__":
    serve(Transformers)
