"""Sends a request to the replica that has its prefix, unless waiting there costs more than encoding it again."""

from collections.abc import Callable
from itertools import islice

from xgpt.batching.load import StepTiming, prompt_load
from xgpt.batching.queues import NextRequest, Queues
from xgpt.batching.steps import SequenceState, Step

LOOKAHEAD = 32  # how far into the waiting queue a replica looks for a request that it may take
TYPICAL_OUTPUT = 64  # the number of steps that a request is expected to share with each of those already running
EXTRA_WAIT_SHARE = 0.25  # of the time that a request has already waited
_NOMINAL_TOKEN_S = 1e-3  # the time to encode a token, while there is no profile


class Router:
    """Chooses each replica's next request from the one waiting queue.

    Costs are counted in tokens that a replica computes before the request ends. A request's *home* is the replica where
    that is least. How long the home will have no room is unknown, so the others leave the request to it only for as
    long as they would need to encode what the home has cached. In a long queue they leave it a little longer, since
    there every token that is saved shortens the wait of all.
    """

    def __init__(self, open_queues: Callable[[], list[Queues]], page_tokens: int) -> None:
        self.timing: StepTiming | None = None
        self.passes = 0  # how often a replica has left a request to another
        self._open_queues = open_queues
        self._page_tokens = page_tokens

    def next_request(self, queues: Queues, now_s: float) -> NextRequest | None:
        """Returns the first waiting request that this replica should not leave to another, if there is one."""
        for sequence in islice(queues.waiting, LOOKAHEAD):
            keys = sequence.reusable_keys(self._page_tokens)
            if not keys:
                return NextRequest(sequence)
            hits = {other: other.cache.estimate_match(keys) for other in self._open_queues()}
            fewest_hits = min(hits.values())
            if max(hits.values()) == fewest_hits:
                return NextRequest(sequence)
            home = min(hits, key=lambda other: self._cost(other, sequence, hits[other]))
            if hits[home] <= hits[queues]:
                return NextRequest(sequence, is_home=home is queues and hits[home] > fewest_hits)
            if sequence.passed_over_s is None:
                sequence.passed_over_s = now_s
            extra_wait_s = EXTRA_WAIT_SHARE * (sequence.passed_over_s - sequence.arrived_s)
            if now_s - sequence.passed_over_s >= self._encode_s(hits[queues], hits[home]) + extra_wait_s:
                return NextRequest(sequence)
            self.passes += 1
        return None

    def _cost(self, queues: Queues, sequence: SequenceState, hit_pages: int) -> float:
        """Returns the tokens that would delay the request at this replica, less those that the cache would save it."""
        hit_tokens = hit_pages * self._page_tokens
        last_hit = slice(hit_pages - 1, hit_pages)
        ahead = [(other, other.computed, other.known) for other in queues.encoding]
        for step in queues.in_flight.values():
            if isinstance(step, Step):
                chunks = zip(step.sequences[: step.prompts], step.starts, step.counts, strict=False)
                ahead += [(other, start, start + count) for other, start, count in chunks]
        prompt_tokens = 0
        for other, start, end in ahead:
            # To wait for its own prefix costs a request no more than encoding it elsewhere would.
            shares_prefix = other.keys[last_hit] == sequence.keys[last_hit]
            prompt_tokens += max(0, end - max(start, hit_tokens if shares_prefix else 0))
        shared_steps = min(TYPICAL_OUTPUT, sequence.max_output_tokens - sequence.output_tokens)
        return prompt_tokens + len(queues.running) * shared_steps - hit_tokens

    def _encode_s(self, first_page: int, end_page: int) -> float:
        """Returns the time to encode a range of a prompt's pages."""
        start = first_page * self._page_tokens
        tokens = end_page * self._page_tokens - start
        if not self.timing:
            return tokens * _NOMINAL_TOKEN_S
        return sum(self.timing.step(prompt_load(start, start + tokens)))
