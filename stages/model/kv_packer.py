"""Copies KV out of one worker's pages into messages for another worker, and from such messages into its pages."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from xgpt.core.errors import Error
from xgpt.core.layout import NO_PAGE, PageGroups, Part, Route
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.core.units import ceil_div
from xgpt.stages.backends.interface import Backend
from xgpt.stages.backends.kv import KVPool
from xgpt.transport.stage_messages import Array, Export, Forward, KVTransfer

PendingKV = Callable[[], KVTransfer]  # waits for the device, and returns the message


class _PageCopy(NamedTuple):
    """Says that the first `tokens` of a page go to a page of another worker."""

    source: int
    target: int
    group: int
    tokens: int


class KVPacker:
    """Packs and unpacks the KV of one worker's pool. Each message holds pages of one page group."""

    def __init__(self, backend: Backend, pool: KVPool, part: Part, page_groups: PageGroups) -> None:
        self._backend = backend
        self._pool = pool
        self._part = part
        self._page_groups = page_groups

    def hand_over(self, handover: int, step: Forward, route: Route) -> Iterator[list[PendingKV]]:
        """Yields the transfers of a step that has just run. A cached prefix may be long, so they come in waves."""
        page_tokens = self._backend.page_tokens
        groups = len(self._page_groups)
        copies: list[_PageCopy] = []
        copied_tokens = 0
        for chunk, first in enumerate(step.handover_starts):
            end = step.starts[chunk] + step.counts[chunk]
            for entry in range(first // page_tokens * groups, ceil_div(end, page_tokens) * groups):
                span, group = divmod(entry, groups)
                tokens = min(page_tokens, end - span * page_tokens)
                if step.tables[chunk][entry] == NO_PAGE:
                    continue
                if copied_tokens + tokens > groups * MAX_STEP_TOKENS:
                    yield self._pack(handover, copies, route.layers, route.kv_heads)
                    copies, copied_tokens = [], 0
                copies.append(_PageCopy(step.encoder_tables[chunk][entry], step.tables[chunk][entry], group, tokens))
                copied_tokens += tokens
        yield self._pack(handover, copies, route.layers, route.kv_heads, is_last=True)

    def export(self, order: Export) -> list[PendingKV]:
        """Returns the KV transfers that move whole pages to a worker of another layout."""
        layers, kv_heads = (range(first, first + count) for first, count in (order.layers, order.kv_heads))
        pages = zip(order.pages, order.target_pages, order.groups, strict=True)
        copies = [_PageCopy(*page, self._backend.page_tokens) for page in pages]
        return self._pack(order.handover, copies, layers, kv_heads, is_last=True)

    def _pack(
        self, handover: int, copies: list[_PageCopy], layers: range, kv_heads: range, *, is_last: bool = False
    ) -> list[PendingKV]:
        """Copies the KV at once, because the next step overwrites its pages. Each transfer fits one download."""
        pool = self._pool
        staging = self._backend.staging
        downloads: list[tuple[int, list[int], Callable[[], Array]]] = []  # the first layer, the places and the values
        for group in range(len(self._page_groups)):
            own_layers = self._page_groups.layers_of(group, layers)
            own_copies = [copy for copy in copies if copy.group == group]
            if not (own_layers and own_copies):
                continue
            sources, targets, _, token_counts = map(list, zip(*own_copies, strict=True))
            first_layer, first_head = self._local_indices(own_layers[0], kv_heads[0])
            packed = pool.pack(
                pool.places(sources, token_counts), first_layer, first_head, len(own_layers), len(kv_heads)
            )
            places = pool.places(targets, token_counts)
            size = max(1, staging.max_download_bytes // packed[0].nbytes)
            downloads += [
                (own_layers[0], places[start : start + size], staging.download(packed[start : start + size]))
                for start in range(0, len(places), size)
            ]
        if is_last and not downloads:  # the receiver must report the end, even if windows have left it nothing
            downloads.append((layers[0], [], lambda: np.empty(0, np.uint16)))

        def transfer(index: int) -> KVTransfer:
            layer, places, wait_for_values = downloads[index]
            return KVTransfer(
                handover=handover,
                places=places,
                order=self._backend.kv_order,
                is_last=is_last and index == len(downloads) - 1,
                layer=layer,
                kv_head=kv_heads[0],
                values=wait_for_values(),
            )

        return [partial(transfer, index) for index in range(len(downloads))]

    def _local_indices(self, layer: int, kv_head: int) -> tuple[int, int]:
        """Converts the model's numbers of a layer and a KV head into indices into this worker's pool."""
        return self._page_groups.index_in_page(layer, self._part.layers), kv_head - self._part.shard.kv_heads.start

    def unpack(self, transfer: KVTransfer) -> None:
        if transfer.order != self._backend.kv_order:
            raise Error("only some workers have passed their self-check; XGPT_KERNELS=torch makes them alike")
        if transfer.places:
            first_layer, first_head = self._local_indices(transfer.layer, transfer.kv_head)
            self._pool.unpack(transfer.places, first_layer, first_head, self._backend.staging.upload(transfer.values))
