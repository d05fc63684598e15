"""Simulates what the prefix cache gives a plan's schedule, and what it would give with more memory."""

from dataclasses import replace
from typing import NamedTuple

from xgpt.planning.search.planner import Plan
from xgpt.planning.simulation.simulator import saturated

_MEMORY_FACTORS = (2, 8)
_UNLIMITED = 2**20  # times the memory; an untouched page costs the simulator nothing


class CacheGain(NamedTuple):
    """Holds the result of one simulation of the plan's schedule with a full queue."""

    memory: str  # how the KV memory differs from the plan's
    cache_hit_rate: float
    capacity_rps: float


def cache_gains(plan: Plan) -> list[CacheGain]:
    """Returns the results without a cache, as planned, and with more memory. Without shared prefixes there are none."""
    workload = plan.problem.workload
    if not workload.prefixes:
        return []
    schedule = plan.best.schedule
    pool = plan.best.pool
    timing = plan.best.timing
    predicted = plan.best.predicted
    sla = plan.problem.bounds.sla

    def with_memory(label: str, factor: int) -> CacheGain:
        larger = replace(pool, pages=factor * pool.pages, scratch_pages=factor * pool.scratch_pages)
        result = saturated(schedule, larger, timing, workload, sla)
        return CacheGain(label, result.cache_hit_rate, result.throughput_rps)

    uncached = saturated(schedule, pool, timing, replace(workload, prefixes=None), sla)
    gains = [
        CacheGain("no cache", 0.0, uncached.throughput_rps),
        CacheGain("as planned", predicted.cache_hit_rate, predicted.capacity_rps),
    ]
    unlimited = with_memory("unlimited", _UNLIMITED)
    for factor in _MEMORY_FACTORS:
        if gains[-1].cache_hit_rate < unlimited.cache_hit_rate:
            gains.append(with_memory(f"{factor} times", factor))
    return [*gains, unlimited]
