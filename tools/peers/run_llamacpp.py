"""llama.cpp, batched as its server does it: every slot's next token, and prompts in the room that is left."""

from dataclasses import dataclass

import llama_cpp as llama
import numpy as np
from driver import Finished, serve

_SLOTS = 128
_SLOT_TOKENS = 768
_STEP_TOKENS = 2048


@dataclass
class _Slot:
    number: int
    tokens: list[int]
    prompt: int
    output: int
    computed: int = 0


class LlamaCpp:
    def __init__(self, model: str, threads: int, flash: bool, unified: bool) -> None:
        llama.llama_backend_init()
        weights = llama.llama_model_load_from_file(model.encode(), llama.llama_model_default_params())
        options = llama.llama_context_default_params()
        options.n_ctx, options.n_seq_max, options.n_batch = _SLOTS * _SLOT_TOKENS, _SLOTS, _STEP_TOKENS
        options.n_threads = options.n_threads_batch = threads
        options.flash_attn_type, options.kv_unified = int(flash), unified
        self._context = llama.llama_init_from_model(weights, options)
        self._vocabulary = llama.llama_vocab_n_tokens(llama.llama_model_get_vocab(weights))
        self._batch, self._slots = llama.llama_batch_init(_STEP_TOKENS, 0, 1), dict[int, _Slot]()

    def add(self, number: int, prompt: list[int], output: int) -> None:
        self._slots[min(set(range(_SLOTS)) - set(self._slots))] = _Slot(number, list(prompt), len(prompt), output)

    def _free(self, place: int) -> _Slot:
        llama.llama_memory_seq_rm(llama.llama_get_memory(self._context), place, -1, -1)
        return self._slots.pop(place)

    def step(self) -> Finished:
        batch, row, due = self._batch, 0, {}
        for place, slot in sorted(self._slots.items(), key=lambda item: (item[1].computed < item[1].prompt, item[0])):
            while slot.computed < len(slot.tokens) and row < _STEP_TOKENS:
                batch.token[row], batch.pos[row] = slot.tokens[slot.computed], slot.computed
                batch.n_seq_id[row], batch.seq_id[row][0] = 1, place
                slot.computed += 1
                batch.logits[row] = is_last = slot.computed == len(slot.tokens)
                if is_last:
                    due[place] = row
                row += 1
        batch.n_tokens = row
        if status := llama.llama_decode(self._context, batch):
            raise RuntimeError(f"llama_decode gave {status}")
        finished = []
        for place, row in due.items():
            slot, logits = self._slots[place], llama.llama_get_logits_ith(self._context, row)
            slot.tokens.append(int(np.ctypeslib.as_array(logits, (self._vocabulary,)).argmax()))
            if len(slot.tokens) == slot.prompt + slot.output:
                finished.append((self._free(place).number, slot.tokens[slot.prompt :]))
        return finished

    def clear(self) -> None:
        for place in list(self._slots):
            self._free(place)


if __name__ == "__main__":
    serve(LlamaCpp)
