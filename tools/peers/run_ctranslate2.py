"""CTranslate2, for models with an encoder. A request leaves its batch as soon as it has its length."""

import json
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import ctranslate2
from driver import Finished, serve


class CTranslate2:
    def __init__(self, model: str, threads: int, compute: str, replicas: bool) -> None:
        """With `replicas`, each core works on a batch of its own."""
        self._lanes = threads if replicas else 1
        split = {"inter_threads": self._lanes, "intra_threads": threads // self._lanes}
        self._translator = ctranslate2.Translator(model, compute_type=compute, **split)
        self._words = json.loads(Path(model, "shared_vocabulary.json").read_text())
        self._waiting, self._ended = list[tuple[int, list[int], int]](), SimpleQueue[tuple[int, list[int]]]()
        self._batches = list[dict[int, list[int]]]()  # the outputs of their open requests
        self._results = list[Any]()

    def add(self, number: int, prompt: list[int], output: int) -> None:
        self._waiting.append((number, prompt, output))

    def _start(self, batch: list[tuple[int, list[int], int]]) -> None:
        outputs, longest = {number: list[int]() for number, *_ in batch}, max(output for *_, output in batch)

        def on_token(found: Any) -> bool:
            number, _, output = batch[found.batch_id]
            outputs[number].append(found.token_id)
            if len(outputs[number]) == output:
                self._ended.put((number, outputs.pop(number)))
            return number not in outputs

        self._batches.append(outputs)
        self._results += self._translator.translate_batch(
            [[self._words[token] for token in prompt] for _, prompt, _ in batch],
            beam_size=1,
            min_decoding_length=longest,
            max_decoding_length=longest,
            callback=on_token,
            asynchronous=True,
        )

    def step(self) -> Finished:
        """A batch cannot be joined, so requests come in and are reported as whole batches begin and end."""
        self._batches = [batch for batch in self._batches if batch]
        for free in range(self._lanes - len(self._batches), 0, -1):
            if size := -(-len(self._waiting) // free):
                self._waiting.sort(key=lambda request: len(request[1]))  # less padding
                self._start(self._waiting[:size])
                del self._waiting[:size]
        return [self._ended.get()]

    def clear(self) -> None:
        for result in self._results:
            result.result()
        self._waiting, self._ended, self._batches, self._results = [], SimpleQueue(), [], []


if __name__ == "__main__":
    serve(CTranslate2)
