"""Overlap: a replica's next step is issued while its present one runs, so that the device never waits for the head.

The running step lands *early*: the queues go on as if it had given each of its requests a token, and none had ended.
The next step is *fed* those tokens on the device. A request that does end costs one needless row. Pages that the early
step uses may be given away, since a stage runs its steps in order.
"""

from xgpt.batching.queues import Queues
from xgpt.batching.steps import SequenceState, Step
from xgpt.core.schedule import Schedule

# Proposals need the latest tokens. So if they are allowed, the head waits after so many steps, to see if they pay.
MAX_RUN = 8


class Overlap:
    """Tracks the early step of one replica."""

    def __init__(self, queues: Queues) -> None:
        self.step: Step | None = None  # the step that has landed early, and still runs
        self._is_speculating = True  # whether proposals paid when they were last considered
        self._queues = queues
        self._gained: list[tuple[int, SequenceState]] = []
        self._begun: list[SequenceState] = []  # the requests whose first step waits behind the early one
        self._run = 0  # the steps that have landed early since proposals were last considered

    def considered_proposals(self, *, is_speculating: bool) -> None:
        self._is_speculating = is_speculating
        self._run = 0

    def _may_land_early(self, step: Step, schedule: Schedule) -> bool:
        queues = self._queues
        if len(schedule.all_stages) > 1 or schedule.micro_batches > 1 or step.proposals or step.iterations > 1:
            return False
        if schedule.draft_tokens and (self._is_speculating or self._run >= MAX_RUN):
            return False
        if queues.tables.free_spans < len(queues.running):  # a preempted request would need its token
            return False
        gaining = (step.sequences[index] for index in step.outputs)
        return all(
            not sequence.single_step and (sequence.is_long or sequence.known < sequence.short_tokens)
            for sequence in gaining
        )

    def start(self, schedule: Schedule, now_s: float) -> bool:
        """Lets the replica's only step land early if it can, and returns whether it has."""
        queues = self._queues
        if self.step:
            return False
        for sequence in self._begun:
            sequence.started_s = now_s
        self._begun = []
        step = next(iter(queues.in_flight.values()), None)
        if not (len(queues.in_flight) == 1 and isinstance(step, Step) and self._may_land_early(step, schedule)):
            return False
        self.step = step
        self._run += 1
        self._gained = queues.land(step.id)
        for _, sequence in self._gained:
            if sequence.output_tokens >= sequence.max_output_tokens:
                queues.remove(sequence)
        return True

    def feed(self, step: Step, now_s: float) -> None:
        """Tells the step that follows the early one which of its tokens come from there."""
        assert self.step
        rows = {sequence: row for row, sequence in self._gained}
        step.fed = {index: rows[sequence] for index, sequence in enumerate(step.sequences) if sequence in rows}
        prompts = step.sequences[: step.prompts]
        self._begun = [one for one in prompts if one.started_s == now_s and one not in self.step.sequences]

    def finish(self) -> list[tuple[int, SequenceState]]:
        """Notes that the early step has really landed, and returns the same as `Queues.land`."""
        gained = [(row, sequence) for row, sequence in self._gained if not sequence.ended]
        self.step = None
        self._gained = []
        return gained

    def abandon(self) -> None:
        """Takes back the tokens of an early step that will never land."""
        for _, sequence in self.finish():
            sequence.known -= 1
            if sequence not in self._queues.running:  # that would have been its last token
                self._queues.requeue(sequence)
