"""The input of the planner."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from xgpt.core.bounds import Bounds
from xgpt.core.layout import Layout
from xgpt.core.memory import Memory, Pool
from xgpt.core.settings import Pins
from xgpt.planning.costs.model import Costs
from xgpt.planning.costs.timing import Timing
from xgpt.planning.search.limits import NO_LIMITS, Limits
from xgpt.planning.simulation.speculation import SpeculationSetup, SpeculativeTiming
from xgpt.planning.workloads.acceptance import Acceptance
from xgpt.planning.workloads.moments import WorkloadMoments
from xgpt.planning.workloads.workload import Workload

_DRAFT_TOKENS = (0, 1, 2, 4, 8, 16)  # the values that are searched
_NO_ACCEPTANCE = Acceptance()


@dataclass(frozen=True)
class Problem:
    """Holds all that a search needs: the model and hardware, the workload, and the user's pins and bounds."""

    memory: Memory
    costs: Mapping[int, Mapping[int, Costs]]  # by the number of workers to try, and then by tensor-parallel degree
    workload: Workload
    pins: Pins
    bounds: Bounds
    headroom: float = 1.0  # the bounds must still hold if the machine runs this many times slower than `costs` says
    layout: Layout | None = None  # if given, no other layout is searched
    acceptance: Acceptance = _NO_ACCEPTANCE
    limits: Limits = NO_LIMITS

    @cached_property
    def tight_bounds(self) -> Bounds:
        """The bounds that the search works to: the user's, tightened by the headroom."""
        return self.bounds.with_headroom(self.headroom)

    @property
    def needed_rps(self) -> float:
        """The capacity that a schedule must have, with headroom. A replayed trace ends, so it needs none."""
        return 0.0 if self.workload.replayed else self.tight_bounds.rate_rps or 0.0

    @property
    def draft_token_choices(self) -> tuple[int, ...]:
        """The values of `draft_tokens` to search, in rising order.

        If no proposal is expected, they all predict the same. Then the largest is taken, in case there are some.
        """
        if self.pins.draft_tokens is not None:
            return (self.pins.draft_tokens,)
        return _DRAFT_TOKENS[-1:] if self.acceptance.is_zero else _DRAFT_TOKENS

    def timing(self, layout: Layout) -> Timing:
        """Returns the prices of a layout's steps without speculation."""
        return Timing(self.memory, layout, self.costs[layout.workers], self.bounds.ttft_s)

    def speculative_timing(
        self, layout: Layout, micro_batches: int, draft_tokens: int, *, is_priced: bool
    ) -> SpeculativeTiming | None:
        """Returns the prices with speculation, or None if no proposal is expected."""
        if not draft_tokens or self.acceptance.is_zero:
            return None
        setup = SpeculationSetup(draft_tokens, is_priced, micro_batches, self.acceptance, self.traffic)
        return SpeculativeTiming(self.memory, layout, self.costs[layout.workers], self.bounds.ttft_s, setup)

    @cached_property
    def traffic(self) -> WorkloadMoments:
        """The workload's length statistics, which the closed form uses."""
        return WorkloadMoments(self.workload, self.memory.page_tokens, has_encoder=self.memory.spec.encoder_layers > 0)

    @cached_property
    def scenarios(self) -> list[Workload]:
        """The variants of the workload in which a schedule must meet the bounds. The first is the workload itself."""
        return self.workload.scenarios()

    @cached_property
    def _abridged_by_size(self) -> dict[int, list[Workload]]:
        return {}

    def abridged_scenarios(self, pool: Pool, replicas: int) -> list[Workload]:
        """Returns the scenarios as the search simulates them with a full queue.

        With a trace's real prefixes, each schedule would take many times as long. So they are run only once for each
        size of cache, to give every request its hit. Sizes within a factor of 1.4 count as one.
        """
        pages = max(1, (pool.scratch_pages if pool.scratch_holds_all else pool.pages) // len(pool.groups))
        cache_tokens = int(2 ** (math.floor(2 * math.log2(replicas * pages * pool.page_tokens)) / 2))
        if cache_tokens not in self._abridged_by_size:
            abridged = [scenario.abridged(pool.page_tokens, cache_tokens) for scenario in self.scenarios]
            self._abridged_by_size[cache_tokens] = abridged
        return self._abridged_by_size[cache_tokens]
