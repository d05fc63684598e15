"""Runs llama.cpp as a peer."""

from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import llama_cpp as llama
import numpy as np
from driver import Finished, serve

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

    `flash` turns flash attention on, and `unified` makes all slots share one KV buffer. There are `slots` of
    `slot_tokens` each. With `cache`, a free slot keeps its KV, and a request takes the one with its longest prefix.
    A step is cut into passes of `pass_tokens`.
    """

    def __init__(
        self,
        model: str,
        threads: int,
        flash: bool,
        unified: bool,
        slots: int = 128,
        slot_tokens: int = 768,
        cache: bool = False,
        pass_tokens: int = 512,
    ) -> None:
        llama.llama_backend_init()
        weights = llama.llama_model_load_from_file(model.encode(), llama.llama_model_default_params())
        options = llama.llama_context_default_params()
        options.n_ctx = slots * slot_tokens
        options.n_seq_max = slots
        options.n_batch = _STEP_TOKENS
        options.n_ubatch = pass_tokens
        options.n_threads = options.n_threads_batch = threads
        options.flash_attn_type = int(flash)
        options.kv_unified = unified
        self._context = llama.llama_init_from_model(weights, options)
        self._vocabulary = llama.llama_vocab_n_tokens(llama.llama_model_get_vocab(weights))
        self._batch = llama.llama_batch_init(_STEP_TOKENS, 0, 1)
        self._slots: dict[int, _Slot] = {}
        self._cache = cache
        self._free_slots: dict[int, list[int]] = {index: [] for index in range(slots)}  # the tokens whose KV each holds

    def add(self, request_id: int, prompt: list[int], output_tokens: int) -> None:
        def common_tokens(index: int) -> int:
            pairs = zip(self._free_slots[index], prompt[:-1], strict=False)  # the last token must be computed
            return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))

        index = max(sorted(self._free_slots), key=common_tokens)
        kept = common_tokens(index)
        del self._free_slots[index]
        llama.llama_memory_seq_rm(llama.llama_get_memory(self._context), index, kept, -1)
        self._slots[index] = _Slot(request_id, list(prompt), len(prompt), output_tokens, kept)

    def _free_slot(self, index: int) -> None:
        slot = self._slots.pop(index)
        kept = slot.computed_tokens if self._cache else 0
        llama.llama_memory_seq_rm(llama.llama_get_memory(self._context), index, kept, -1)
        self._free_slots[index] = slot.tokens[:kept]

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

    def _decode(self) -> None:
        if status := llama.llama_decode(self._context, self._batch):
            raise RuntimeError(f"llama_decode gave {status}")

    def _row_logits(self, row: int) -> Any:
        return np.ctypeslib.as_array(llama.llama_get_logits_ith(self._context, row), (self._vocabulary,))

    def logits(self, text: list[int]) -> Any:
        self.clear()
        self.add(0, text, 1)
        self._fill_batch()
        for row in range(len(text)):
            self._batch.logits[row] = True
        self._decode()
        return np.stack([self._row_logits(row) for row in range(len(text))])

    def step(self) -> Finished:
        output_rows = self._fill_batch()
        self._decode()
        finished = []
        for index, row in output_rows.items():
            slot = self._slots[index]
            slot.tokens.append(int(self._row_logits(row).argmax()))
            if len(slot.tokens) == slot.prompt_tokens + slot.output_tokens:
                self._free_slot(index)
                finished.append((slot.request_id, slot.tokens[slot.prompt_tokens :]))
        return finished

    def clear(self) -> None:
        for index in list(self._slots):
            self._free_slot(index)
        llama.llama_memory_clear(llama.llama_get_memory(self._context), False)  # no job gains from an earlier one
        self._free_slots = {index: [] for index in self._free_slots}


if __name__ == "__main__":
    serve(LlamaCppEngine)
