"""Sends the KV of running requests from the workers of one layout straight to those of another."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence

from xgpt.batching.steps import Move
from xgpt.core.errors import Unavailable
from xgpt.core.layout import Part, kv_routes
from xgpt.serving.executor.workers import Workers
from xgpt.transport.stage_messages import Export

_WAVE_BYTES = 2**25  # KV moves in waves of this size, which bounds the memory that is in transit
_WAVE_S = 10  # a wave that takes longer means that a worker hangs


def _decoding_parts(workers: Workers, replica: int) -> list[Part]:
    return [part for part in workers.parts if part.replica == replica and part.role != "encode"]


async def move_kv(old: Workers, new: Workers, moves: Sequence[Move], page_bytes: int) -> None:
    """Copies the KV of the moves, and returns once the new workers hold it. The old pages stay as they are."""
    page_pairs: dict[tuple[int, int], list[tuple[int, int, int]]] = defaultdict(list)
    for move in moves:
        page_pairs[move.from_replica, move.replica] += zip(move.from_pages, move.pages, move.groups, strict=True)
    wave_pages = max(1, _WAVE_BYTES // page_bytes)
    for (source, target), pairs in page_pairs.items():
        routes = kv_routes(_decoding_parts(old, source), _decoding_parts(new, target))
        for first in range(0, len(pairs), wave_pages):
            wave = pairs[first : first + wave_pages]
            for route in routes:
                order = Export(
                    handover=-1,
                    address=new.address(route.target),
                    pages=[page for page, _, _ in wave],
                    target_pages=[page for _, page, _ in wave],
                    groups=[group for _, _, group in wave],
                    layers=(route.layers.start, len(route.layers)),
                    kv_heads=(route.kv_heads.start, len(route.kv_heads)),
                )
                old.send(order, [route.source])
            try:
                async with asyncio.timeout(_WAVE_S):
                    for _ in routes:
                        await new.receive()
            except TimeoutError:
                raise Unavailable("the KV of the running requests did not arrive") from None
