"""Measures how long each step takes, and compares that with what the cost model predicted."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from xgpt.batching.load import StepLoad, StepTiming, load_of
from xgpt.batching.steps import Step
from xgpt.core.model import ModelSpec
from xgpt.core.tensors import weights_read
from xgpt.planning.costs.speed import Speed
from xgpt.transport.stage_messages import Done

_SLOW_FLOPS = 1e10  # the speed of the slow machine that stands in for a missing profile
_READ_TOKENS = 16  # reading the weights takes about as long as computing this many tokens


class _IssuedStep(NamedTuple):
    replica: int
    first_stage: int
    issued_s: float
    load: StepLoad
    drafting: Step | None  # the step itself, if the draft model's proposals will add to its load
    predicted_s: float | None  # for one iteration; None if the prices have changed since


class StepClock:
    """Keeps the machine's present speed, each stage's busy time, and the time that steps in flight should take."""

    def __init__(self, spec: ModelSpec) -> None:
        self.speed = Speed()
        self.busy_s = defaultdict[tuple[int, int], float](float)  # by replica and stage
        self._spec = spec
        self._layer_weights = weights_read(spec, 1), weights_read(spec, math.inf)  # of one token, and of all
        self._timing: StepTiming | None = None
        self._is_exact = False  # the prices come from a profile of this very layout
        self._disturbances = 0
        self._in_flight: dict[int, _IssuedStep] = {}
        self._free_at_s: dict[tuple[int, int], float] = {}  # when each stage ended its latest step

    def set_timing(self, timing: StepTiming, *, is_exact: bool) -> None:
        """Changes the prices. The measured speed carries over only from one exact profile to another."""
        if not (is_exact and self._is_exact):
            self.speed.forget()
            self._in_flight = {step_id: step._replace(predicted_s=None) for step_id, step in self._in_flight.items()}
        self._timing = timing
        self._is_exact = is_exact

    @contextmanager
    def disturbed(self) -> Iterator[None]:
        """Marks work of the server's own, such as loading, so that slower steps do not count as a lasting change."""
        self._disturbances += 1
        try:
            yield
        finally:
            self._disturbances -= 1

    def _price_s(self, load: StepLoad) -> float:
        """Returns the predicted time of a step. Without a profile, it is the time on a slow machine."""
        if self._timing:
            return sum(self._timing.step(load))
        spec = self._spec
        used, stored = self._layer_weights
        read = min(stored, used * load.tokens)
        layer = used * load.tokens + read * _READ_TOKENS + 2 * spec.hidden * (load.row_pairs + load.prompt_pairs)
        return 2 * (spec.layers * layer + spec.hidden * spec.vocabulary * load.outputs) / _SLOW_FLOPS

    def issued(self, step: Step, first_stage: int, now_s: float, scored_tokens: int = 0) -> None:
        load = load_of(step)
        if scored_tokens:
            load = load._replace(outputs=load.outputs + scored_tokens)
        self._in_flight[step.id] = _IssuedStep(
            step.replica, first_stage, now_s, load, step if step.drafts else None, self._price_s(load)
        )

    def landed(self, done: Done, now_s: float) -> None:
        """Records a step's time.

        As in the simulator, a stage's time begins once the step has left the stage before and the stage is free.
        """
        step = self._in_flight.pop(done.step, None)
        if not step:
            return
        handed_on_s = step.issued_s
        took_s = 0.0
        for stage, (began_s, ended_s) in enumerate(done.spans, step.first_stage):
            free_at_s = self._free_at_s.get((step.replica, stage), 0.0)
            self.busy_s[step.replica, stage] += ended_s - max(began_s, free_at_s)
            took_s += ended_s - max(handed_on_s, free_at_s)
            handed_on_s = ended_s
            self._free_at_s[step.replica, stage] = ended_s
        took_s += now_s - handed_on_s  # the way back to the head
        if step.predicted_s:
            lasting = self._is_exact and not self._disturbances
            load = load_of(step.drafting) if step.drafting else step.load
            predicted_s = self._price_s(load) if step.drafting else done.iterations * step.predicted_s
            self.speed.add(load, took_s, predicted_s, lasting=lasting)

    def expected_s(self, step_ids: Iterable[int]) -> float:
        """Returns how long these steps should take at the present speed, if they ran one after the other."""
        loads = (self._in_flight[step_id].load for step_id in step_ids if step_id in self._in_flight)
        return self.speed.slowness * sum(map(self._price_s, loads))

    def forget(self, step_id: int) -> None:
        """Drops a step that will never land."""
        self._in_flight.pop(step_id, None)
