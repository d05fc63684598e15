"""Back-off: keeps a request waiting while admitting it would make a running request miss the latency bound.

A plan holds the bound for the traffic and the machine that it was made for. Back-off holds it when either changes.
It counts on no proposal being accepted, and also limits by how much proposals may lengthen a step.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xgpt.batching.load import StepLoad, StepTiming, attention_pairs, load_of, round_s
from xgpt.batching.queues import Queues
from xgpt.batching.steps import SequenceState, Step
from xgpt.core.bounds import Bounds
from xgpt.core.schedule import Schedule

MARGIN = 1.05  # deadlines are this much tighter than the bound: half of a plan's headroom, so a sound plan passes
OVERRUN = 1.25  # an answer that nears or passes the expected length is taken to grow by this factor


class Slack(NamedTuple):
    """What the requests of a decode step can afford, in the cost model's seconds."""

    token_s: list[float]  # for each request, the time that each of its further tokens may take
    once_s: float  # the longest one-time delay that all of the requests can afford instead


@dataclass
class _Outlook:
    """The running requests of one replica at one moment. The arrays have an entry for each."""

    queues: Queues
    now_s: float
    context_tokens: float  # of all requests together
    prompts_s: float  # the delay from prompts that are admitted and not yet encoded
    time_left_s: NDArray[np.float64]
    tokens_left: NDArray[np.float64]
    output_tokens: NDArray[np.float64]  # so far


class Backoff:
    """Predicts when each running request would end if one more were admitted.

    The length of an answer is unknown, so each is expected to reach `tail_output`, or its limit if that is less.
    `slowness` returns how many times longer steps now take than the cost model says.
    """

    def __init__(
        self, bounds: Bounds, mean_output: float, tail_output: float, slowness: Callable[[], float] = lambda: 1.0
    ) -> None:
        self.mean_output = mean_output
        self.tail_output = tail_output  # the 99th percentile
        self.held_back = 0  # requests that have had to wait
        self._bounds = bounds
        self._slowness = slowness
        self._outlook: _Outlook | None = None
        self._last_held: SequenceState | None = None

    def follow(self, schedule: Schedule, timing: StepTiming) -> None:
        """Sets the schedule and its prices. The batcher calls this before `may_admit`, and when either changes."""
        self._schedule = schedule
        self._timing = timing

    def may_admit(self, queues: Queues, sequence: SequenceState, cached_tokens: int, now_s: float) -> bool:
        """Returns whether all would end in time if this request were the last to be admitted.

        A request that could not reach the expected length in time, even if it ran alone, is instead expected to end a
        little past the mean length. If it could not reach that either, it is ignored, since no waiting can save it.
        """
        outlook = self._with_newcomer(self._current_outlook(queues, now_s), sequence, cached_tokens)
        rows = len(outlook.tokens_left)
        later_context = outlook.context_tokens + rows * self.mean_output / 2
        alone_s = self._iteration_s(1, later_context / rows)
        together_s = self._iteration_s(rows, later_context)

        tokens_in_reach = (outlook.time_left_s + (1 - 1 / MARGIN) * self._bounds.latency_s) / alone_s
        usual_tokens_left = OVERRUN * np.maximum(self.mean_output, outlook.output_tokens) - outlook.output_tokens
        tokens_left = outlook.tokens_left
        tokens_left = np.where(tokens_left <= tokens_in_reach, tokens_left, np.minimum(tokens_left, usual_tokens_left))
        can_be_saved = tokens_left <= tokens_in_reach

        # A request shares its iterations with the others for a little longer than a mean answer lasts.
        # In a static batch their rows stay to the end.
        shared_iterations = tokens_left
        if not self._schedule.policy.startswith("static"):
            shared_iterations = np.minimum(shared_iterations, OVERRUN * self.mean_output)
        needed_s = outlook.prompts_s + tokens_left * alone_s + (together_s - alone_s) * shared_iterations
        makes_one_late = (can_be_saved & (needed_s > outlook.time_left_s)).any()
        breaks_pace = alone_s <= self._bounds.tpot_s < together_s

        if makes_one_late or breaks_pace:
            if sequence is not self._last_held:
                self.held_back += 1
            self._last_held = sequence
            return False
        self._outlook = outlook
        return True

    def slack(self, sequences: Sequence[SequenceState], plain_s: float, now_s: float) -> Slack:
        """Returns by how much proposals may delay these requests, whose step takes `plain_s` without any.

        A request may spend half of the time that it has to spare. The other half is left for later prompts.
        """
        slowness = self._slowness()
        alone_s = self._iteration_s(1, sequences[0].known) / slowness
        tpot_s = self._bounds.tpot_s / MARGIN / slowness
        allowed_s = []
        once_s = math.inf
        for sequence in sequences:
            tokens_left = max(1, self._tokens_left(sequence))
            token_s = self._time_left_s(sequence, now_s) / tokens_left / slowness
            if token_s < alone_s / OVERRUN:  # nothing can save it
                token_s = math.inf
            spare_s = max(0, min(token_s, tpot_s) - plain_s) / 2
            allowed_s.append(plain_s + spare_s)
            once_s = min(once_s, spare_s * tokens_left)
        return Slack(allowed_s, once_s)

    def _current_outlook(self, queues: Queues, now_s: float) -> _Outlook:
        """Returns the replica's outlook. One poll may admit many requests, so the last one is kept and reused."""
        kept = self._outlook
        if kept and kept.queues is queues and kept.now_s == now_s and len(kept.tokens_left) == len(queues.running):
            return kept
        encode_steps = (step for step in queues.in_flight.values() if isinstance(step, Step) and step.prompts)
        prompts_s = sum(map(self._step_prompts_s, encode_steps))
        prompts_s += sum(self._prompt_s(sequence.computed, sequence.known) for sequence in queues.encoding)
        self._outlook = _Outlook(
            queues=queues,
            now_s=now_s,
            context_tokens=sum(sequence.known for sequence in queues.running),
            prompts_s=prompts_s,
            time_left_s=np.array([self._time_left_s(sequence, now_s) for sequence in queues.running]),
            tokens_left=np.array([self._tokens_left(sequence) for sequence in queues.running]),
            output_tokens=np.array([sequence.output_tokens for sequence in queues.running]),
        )
        return self._outlook

    def _with_newcomer(self, outlook: _Outlook, sequence: SequenceState, cached_tokens: int) -> _Outlook:
        return _Outlook(
            queues=outlook.queues,
            now_s=outlook.now_s,
            context_tokens=outlook.context_tokens + sequence.known,
            prompts_s=outlook.prompts_s + self._prompt_s(cached_tokens, sequence.known),
            time_left_s=np.append(outlook.time_left_s, self._time_left_s(sequence, outlook.now_s)),
            tokens_left=np.append(outlook.tokens_left, self._tokens_left(sequence)),
            output_tokens=np.append(outlook.output_tokens, sequence.output_tokens),
        )

    def _time_left_s(self, sequence: SequenceState, now_s: float) -> float:
        """Returns the time to the request's deadline. The bound includes queueing only if it comes with a rate."""
        if self._bounds.rate_rps:
            began_s = sequence.arrived_s
        else:
            began_s = now_s if sequence.started_s is None else sequence.started_s
        return began_s + self._bounds.latency_s / MARGIN - now_s

    def _tokens_left(self, sequence: SequenceState) -> float:
        output = sequence.output_tokens
        expected = max(self.tail_output, OVERRUN * output)
        return min(sequence.max_output_tokens, expected) - output

    def _iteration_s(self, rows: int, context_tokens: float) -> float:
        """Returns the time in which each of `rows` requests gains one token."""
        micro_batches = min(rows, self._schedule.micro_batches)
        size = rows / micro_batches
        load = StepLoad(size, size, rows=size, row_pairs=context_tokens / micro_batches)
        return self._slowness() * round_s(self._timing, load, micro_batches)

    def _step_prompts_s(self, step: Step) -> float:
        load = load_of(step)
        return self._delay_s(step.handover_tokens if step.encoder_tables else load.prompt_tokens, load.prompt_pairs)

    def _prompt_s(self, start: int, end: int) -> float:
        """Returns by how much a prompt's tokens from `start` to `end` delay the decoding."""
        return self._delay_s(end - start, attention_pairs(start, end))

    def _delay_s(self, tokens: float, pairs: float) -> float:
        """Returns by how much prompt tokens delay the decoding. Under WAA only their hand-over does."""
        if self._schedule.encoder_stages:
            stages_s = self._timing.handover(tokens)
        else:
            stages_s = self._timing.step(StepLoad(1, 0, prompt_tokens=tokens, prompt_pairs=pairs))
        return self._slowness() * max(stages_s)
