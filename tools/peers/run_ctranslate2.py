"""Runs CTranslate2 as a peer, for models with an encoder."""

import json
import math
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import ctranslate2
from driver import Finished, PeerRequest, serve


class CTranslate2Engine:
    """Runs batches in the background. A request leaves its batch once it has its length, but none can join a batch.

    With `replicas`, each core works on a batch of its own. Otherwise all cores share one batch.
    """

    def __init__(self, model: str, threads: int, compute: str, replicas: bool) -> None:
        self._max_batches = threads if replicas else 1
        self._translator = ctranslate2.Translator(
            model, compute_type=compute, inter_threads=self._max_batches, intra_threads=threads // self._max_batches
        )
        self._vocabulary = json.loads(Path(model, "shared_vocabulary.json").read_text())
        self._waiting: list[PeerRequest] = []
        self._finished = SimpleQueue[tuple[int, list[int]]]()
        self._batches: list[dict[int, list[int]]] = []  # for each batch, the tokens so far of its open requests
        self._futures: list[Any] = []

    def add(self, request_id: int, prompt: list[int], output_tokens: int) -> None:
        self._waiting.append(PeerRequest(request_id, prompt, output_tokens))

    def _start_batch(self, batch: list[PeerRequest]) -> None:
        outputs: dict[int, list[int]] = {request.request_id: [] for request in batch}
        longest_output = max(request.output_tokens for request in batch)

        def on_token(event: Any) -> bool:
            """Records a token. Returning True makes CTranslate2 stop decoding this request."""
            request_id, _, output_tokens = batch[event.batch_id]
            outputs[request_id].append(event.token_id)
            is_finished: bool = len(outputs[request_id]) == output_tokens
            if is_finished:
                self._finished.put((request_id, outputs.pop(request_id)))
            return is_finished

        self._batches.append(outputs)
        self._futures += self._translator.translate_batch(
            [[self._vocabulary[token] for token in request.prompt] for request in batch],
            beam_size=1,
            min_decoding_length=longest_output,
            max_decoding_length=longest_output,
            callback=on_token,
            asynchronous=True,
        )

    def step(self) -> Finished:
        """Shares the waiting requests among the free replicas, and then waits for one request to finish."""
        self._batches = [batch for batch in self._batches if batch]
        for free_replicas in range(self._max_batches - len(self._batches), 0, -1):
            batch_size = math.ceil(len(self._waiting) / free_replicas)
            if batch_size:
                self._waiting.sort(key=lambda request: len(request.prompt))  # similar lengths need less padding
                self._start_batch(self._waiting[:batch_size])
                del self._waiting[:batch_size]
        return [self._finished.get()]

    def clear(self) -> None:
        """Waits for the started batches to end, and drops all requests."""
        for future in self._futures:
            future.result()
        self._waiting = []
        self._finished = SimpleQueue()
        self._batches = []
        self._futures = []


if __name__ == "__main__":
    serve(CTranslate2Engine)
