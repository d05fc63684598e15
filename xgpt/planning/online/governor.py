"""Holds the bound between two plans: a request waits while admitting it would make a running one late."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xgpt.batching.load import StepLoad
from xgpt.batching.queues import Queues
from xgpt.batching.steps import SequenceState, Step
from xgpt.core.bounds import Bounds
from xgpt.core.schedule import Schedule
from xgpt.planning.costs.speed import Speed
from xgpt.planning.costs.timing import Timing
from xgpt.planning.online.lengths import Course

MARGIN = 1.05  # half of a plan's headroom, so that it is idle while the plan holds
OVERRUN = 1.25  # an answer that nears or passes the tail is taken to grow by this much more


@dataclass
class _Outlook:
    """One replica at one moment. The arrays have an entry for each running request."""

    queues: Queues
    now_s: float
    context: float
    prompts_s: float  # of prompts that are admitted and not yet encoded
    left_s: NDArray[np.float64]
    remaining: NDArray[np.float64]


class Governor:
    """A gate for the batcher. It cannot know an answer's length, so it expects each to reach `tail`, or its limit."""

    def __init__(self, bounds: Bounds, speed: Speed, course_of: Callable[[SequenceState], Course]) -> None:
        self.mean = self.tail = 1.0  # of the outputs
        self.holds = 0
        self._bounds, self._speed, self._course_of = bounds, speed, course_of
        self._outlook: _Outlook | None = None
        self._held: SequenceState | None = None

    def follow(self, schedule: Schedule, timing: Timing) -> None:
        self._schedule, self._timing = schedule, timing

    def _round_s(self, rows: int, context: float) -> float:
        """In which each of so many requests gains a token."""
        parts = min(rows, self._schedule.micro_batches)
        times = self._timing.step(StepLoad(rows / parts, rows / parts, rows / parts, context / parts))
        return self._speed.slowness * max(sum(times), parts * max(times))

    def _prompt_s(self, tokens: float) -> float:
        """By how much it delays the decoding."""
        if self._schedule.encoder_stages:
            return self._speed.slowness * max(self._timing.handover(tokens))
        return self._speed.slowness * max(self._timing.step(StepLoad(1, 0, 0, 0, tokens, tokens * (tokens + 1) / 2)))

    def _prospect(self, sequence: SequenceState, now_s: float) -> tuple[float, float]:
        """Its time left, and its tokens to go."""
        course, started_s = self._course_of(sequence), now_s if sequence.started_s is None else sequence.started_s
        since_s, output = course.arrived_s if self._bounds.rate_rps else started_s, course.output
        length = min(course.limit, max(self.tail, OVERRUN * output))
        return since_s + self._bounds.latency_s / MARGIN - now_s, length - output

    def _look(self, queues: Queues, now_s: float) -> _Outlook:
        known = self._outlook
        if known and known.queues is queues and (known.now_s, len(known.left_s)) == (now_s, len(queues.running)):
            return known
        steps = (step for step in queues.in_flight.values() if isinstance(step, Step) and step.prompts)
        prompts = [sum(step.counts[: step.prompts]) for step in steps]
        prompts += [sequence.known - sequence.computed for sequence in queues.encoding]
        left_s, remaining = np.array([self._prospect(sequence, now_s) for sequence in queues.running]).T
        context = sum(sequence.known for sequence in queues.running)
        self._outlook = _Outlook(queues, now_s, context, sum(map(self._prompt_s, prompts)), left_s, remaining)
        return self._outlook

    def __call__(self, queues: Queues, sequence: SequenceState, now_s: float) -> bool:
        """Asks when each would end if this were the last to be admitted. Those that nothing could save do not count."""
        outlook, rows = self._look(queues, now_s), len(queues.running) + 1
        own_s, own = self._prospect(sequence, now_s)
        left_s, remaining = np.append(outlook.left_s, own_s), np.append(outlook.remaining, own)
        context, prompts_s = outlook.context + sequence.known, outlook.prompts_s + self._prompt_s(sequence.known)
        later = context + rows * self.mean / 2
        alone_s, round_s = self._round_s(1, later / rows), self._round_s(rows, later)
        least_s = remaining * alone_s
        # The others keep it company for a good mean answer; in a static batch, their rows stay to the end.
        is_static = self._schedule.policy.startswith("static")
        company = remaining if is_static else np.minimum(remaining, OVERRUN * self.mean)
        needed_s = prompts_s + least_s + (round_s - alone_s) * company
        late = (needed_s > left_s) & (least_s <= left_s + (1 - 1 / MARGIN) * self._bounds.latency_s)
        if late.any() or alone_s <= self._bounds.tpot_s < round_s:
            self.holds += sequence is not self._held
            self._held = sequence
            return False
        self._outlook = _Outlook(queues, now_s, context, prompts_s, left_s, remaining)
        return True
