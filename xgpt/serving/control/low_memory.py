"""Shrinks the prefix cache when other programs need this machine's memory."""

import asyncio
import logging

from xgpt.core.memory import USABLE_SHARE, Memory
from xgpt.planning.costs.topology import SpreadMemory
from xgpt.serving.head.head import Head
from xgpt.serving.host import machine

log = logging.getLogger(__name__)

_CHECK_S = 1.0
_LOW_SHARE = (1 - USABLE_SHARE) / 2  # of the memory that the workers left at first; a full pool leaves twice this


async def shrink_cache_when_memory_is_low(head: Head, memory: Memory) -> None:
    """Halves the cache each second while memory is low. Runs until cancelled.

    It does nothing for GPUs, whose pools are allocated whole, or for several machines, whose memory it cannot see.
    """
    is_watchable = not (memory.has_gpus or isinstance(memory, SpreadMemory))
    has_warned = False
    while True:
        await asyncio.sleep(_CHECK_S)
        if not (is_watchable and head.stats().kv_pages_cached):
            continue
        spare_bytes = memory.available_bytes - memory.fixed_bytes(head.schedule)
        if machine.available_memory() < _LOW_SHARE * spare_bytes:
            if not has_warned:
                log.warning("memory is low, so the prefix cache shrinks; --kv-memory gives it a fixed limit")
            has_warned = True
            await head.shrink_cache(0.5)
