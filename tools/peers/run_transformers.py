"""Runs Hugging Face transformers as a peer."""

from typing import Any

import torch
from driver import Finished, PeerRequest, serve
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM

_PADDING = -1  # marks the padded positions, which are masked and then replaced by token 0


class TransformersEngine:
    """Calls `generate` on all open requests as one left-padded batch, which runs until its longest output ends."""

    def __init__(self, model: str, threads: int, dtype: str) -> None:
        torch.set_num_threads(threads)
        has_encoder = AutoConfig.from_pretrained(model).is_encoder_decoder
        model_class = AutoModelForSeq2SeqLM if has_encoder else AutoModelForCausalLM
        self._model: Any = model_class.from_pretrained(model, dtype=dtype)
        self._waiting: list[PeerRequest] = []

    def add(self, request_id: int, prompt: list[int], output_tokens: int) -> None:
        self._waiting.append(PeerRequest(request_id, prompt, output_tokens))

    def step(self) -> Finished:
        batch = self._waiting
        self._waiting = []
        longest_prompt = max(len(request.prompt) for request in batch)
        longest_output = max(request.output_tokens for request in batch)
        padded = [[_PADDING] * (longest_prompt - len(request.prompt)) + request.prompt for request in batch]
        prompts = torch.tensor(padded)
        sequences = self._model.generate(
            prompts.clamp(min=0),
            attention_mask=(prompts != _PADDING).long(),
            do_sample=False,
            min_new_tokens=longest_output,
            max_new_tokens=longest_output,
        )
        outputs = sequences[:, -longest_output:].tolist()
        return [
            (request.request_id, tokens[: request.output_tokens])
            for request, tokens in zip(batch, outputs, strict=True)
        ]

    def clear(self) -> None:
        self._waiting.clear()


if __name__ == "__main__":
    serve(TransformersEngine)
