"""Times every step against its price."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from xgpt.batching.load import StepLoad, load_of
from xgpt.batching.steps import Step
from xgpt.core.model import ModelSpec
from xgpt.planning.costs.speed import Speed
from xgpt.planning.costs.timing import Timing
from xgpt.transport.stage_messages import Done

_SLOW_FLOPS = 1e10
_READ_TOKENS = 16  # reading the weights takes about as long as computing so many tokens


class _Flight(NamedTuple):
    replica: int
    first_stage: int
    issued_s: float
    load: StepLoad
    due_s: float


class StepClock:
    def __init__(self, spec: ModelSpec) -> None:
        self.speed = Speed()
        self.disturbed = 0  # by so many pieces of work of the server's own, such as loading
        self.is_exact = False  # the prices are from a profile of this very layout
        self.busy_s = defaultdict[tuple[int, int], float](float)  # by replica and stage
        self._spec = spec
        self._timing: Timing | None = None
        self._flights: dict[int, _Flight] = {}
        self._free_s: dict[tuple[int, int], float] = {}

    def follow(self, timing: Timing, *, is_exact: bool) -> None:
        if not (is_exact and self.is_exact):
            self.speed.forget()
            self._flights = {step: flight._replace(due_s=0) for step, flight in self._flights.items()}
        self._timing, self.is_exact = timing, is_exact

    def _price_s(self, load: StepLoad) -> float:
        """Without a profile, that of a slow machine."""
        if self._timing:
            return sum(self._timing.step(load))
        spec = self._spec
        weights = spec.hidden * (4 * spec.hidden + 3 * spec.feed_forward)
        layer = weights * (load.tokens + _READ_TOKENS) + 2 * spec.hidden * (load.row_pairs + load.prompt_pairs)
        return 2 * (spec.layers * layer + spec.hidden * spec.vocabulary * load.outputs) / _SLOW_FLOPS

    def burst(self, step: Step) -> int:
        return self._timing.burst(load_of(step)) if self._timing else 1

    def issued(self, step: Step, first_stage: int, now_s: float, scored: int = 0) -> None:
        load = load_of(step)
        load = load._replace(outputs=load.outputs + scored) if scored else load
        self._flights[step.id] = _Flight(step.replica, first_stage, now_s, load, self._price_s(load))

    def landed(self, done: Done, now_s: float) -> None:
        """As in the simulator, a stage's time runs from when the step has left the one before and the stage is free."""
        if not (flight := self._flights.pop(done.step, None)):
            return
        at_s, took_s = flight.issued_s, 0.0
        for stage, (began_s, ended_s) in enumerate(done.spans, flight.first_stage):
            free_s = self._free_s.get((flight.replica, stage), 0.0)
            self.busy_s[flight.replica, stage] += ended_s - max(began_s, free_s)
            took_s += ended_s - max(at_s, free_s)
            at_s = self._free_s[flight.replica, stage] = ended_s
        if flight.due_s:
            lasting = self.is_exact and not self.disturbed
            self.speed.add(flight.load, took_s + now_s - at_s, done.iterations * flight.due_s, lasting=lasting)

    def expected_s(self, steps: Iterable[int]) -> float:
        """If they ran one after the other."""
        flights = (self._flights[step] for step in steps if step in self._flights)
        return self.speed.slowness * sum(self._price_s(flight.load) for flight in flights)

    def forget(self, steps: Iterable[int]) -> None:
        for step in steps:
            self._flights.pop(step, None)
