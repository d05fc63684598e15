"""Runs llama.cpp as a peer."""

from dataclasses import dataclass

import llama_cpp as llama
import numpy as np
from driver import Finished, serve

_MAX_SLOTS = 128  # the maximum number of open requests
_SLOT_TOKENS = 768  # the KV cache's size for each slot
_STEP_TOKENS = 2048  # the maximum number of tokens in one step


@dataclass
class _Slot:
    """Holds an open request. The slot's index is the request's sequence id in llama.cpp."""

    request_id: int
    tokens: list[int]  # the prompt, and then the output so far
    prompt_tokens: int
    output_tokens: int  # the forced length of the output
    computed_tokens: int = 0

    @property
    def is_encoding(self) -> bool:
        return self.computed_tokens < self.prompt_tokens


class LlamaCppEngine:
    """Batches as llama.cpp's server does: every slot's next token first, and prompts in the room that is left.

    `flash` turns flash attention on, and `unified` makes all slots share one KV buffer.
    """

    def __init__(self, model: str, threads: int, flash: bool, unified: bool) -> None:
        llama.llama_backend_init()
        weights = llama.llama_model_load_from_file(model.encode(), llama.llama_model_default_params())
        options = llama.llama_context_default_params()
        options.n_ctx = _MAX_SLOTS * _SLOT_TOKENS
        options.n_seq_max = _MAX_SLOTS
        options.n_batch = _STEP_TOKENS
        options.n_threads = options.n_threads_batch = threads
        options.flash_attn_type = int(flash)
        options.kv_unified = unified
        self._context = llama.llama_init_from_model(weights, options)
        self._vocabulary = llama.llama_vocab_n_tokens(llama.llama_model_get_vocab(weights))
        self._batch = llama.llama_batch_init(_STEP_TOKENS, 0, 1)
        self._slots: dict[int, _Slot] = {}

    def add(self, request_id: int, prompt: list[int], output_tokens: int) -> None:
        free_index = min(set(range(_MAX_SLOTS)) - set(self._slots))
        self._slots[free_index] = _Slot(request_id, list(prompt), len(prompt), output_tokens)

    def _free_slot(self, index: int) -> None:
        llama.llama_memory_seq_rm(llama.llama_get_memory(self._context), index, -1, -1)
        del self._slots[index]

    def _fill_batch(self) -> dict[int, int]:
        """Fills the batch for one step. Returns, by slot index, the rows whose logits give a new token."""
        batch = self._batch
        output_rows = {}
        row = 0
        for index in sorted(self._slots, key=lambda index: (self._slots[index].is_encoding, index)):
            slot = self._slots[index]
            while slot.computed_tokens < len(slot.tokens) and row < _STEP_TOKENS:
                batch.token[row] = slot.tokens[slot.computed_tokens]
                batch.pos[row] = slot.computed_tokens
                batch.n_seq_id[row] = 1
                batch.seq_id[row][0] = index
                slot.computed_tokens += 1
                is_last = slot.computed_tokens == len(slot.tokens)
                batch.logits[row] = is_last
                if is_last:
                    output_rows[index] = row
                row += 1
        batch.n_tokens = row
        return output_rows

    def step(self) -> Finished:
        output_rows = self._fill_batch()
        status = llama.llama_decode(self._context, self._batch)
        if status:
            raise RuntimeError(f"llama_decode gave {status}")
        finished = []
        for index, row in output_rows.items():
            slot = self._slots[index]
            logits = np.ctypeslib.as_array(llama.llama_get_logits_ith(self._context, row), (self._vocabulary,))
            slot.tokens.append(int(logits.argmax()))
            if len(slot.tokens) == slot.prompt_tokens + slot.output_tokens:
                self._free_slot(index)
                finished.append((slot.request_id, slot.tokens[slot.prompt_tokens :]))
        return finished

    def clear(self) -> None:
        for index in list(self._slots):
            self._free_slot(index)


if __name__ == "__main__":
    serve(LlamaCppEngine)
