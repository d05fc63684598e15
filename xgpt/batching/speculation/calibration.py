"""Learns by how much a proposer's predictions of its own success are off, for each request and for the whole server."""

from dataclasses import dataclass

from xgpt.batching.steps import SequenceState

# A record forgets, so that a proposer which has been given up is tried again. These are in generated tokens.
_REQUEST_HALF_LIFE = 50
_SERVER_HALF_LIFE = 1500
# How many expected events it takes to move a factor halfway from its prior to what was observed.
_REQUEST_PRIOR_WEIGHT = 8
_SERVER_PRIOR_WEIGHT = 16


@dataclass(slots=True)
class _TrackRecord:
    half_life: float
    prior_weight: float
    observed: float = 0.0
    expected: float = 0.0
    updated_at: float = 0.0  # in tokens

    def factor(self, now: float, prior: float = 1.0) -> float:
        kept = self._kept_share(now)
        return (kept * self.observed + prior * self.prior_weight) / (kept * self.expected + self.prior_weight)

    def add(self, now: float, observed: float, expected: float) -> None:
        kept = self._kept_share(now)
        self.observed = kept * self.observed + observed
        self.expected = kept * self.expected + expected
        self.updated_at = now

    def _kept_share(self, now: float) -> float:
        return float(0.5 ** ((now - self.updated_at) / self.half_life))


class Calibration:
    """Corrects a predicted probability by the ratio of observed to predicted events, such as accepted tokens.

    The ratio is kept for each request and for the whole server. A request with no history uses the server's ratio.
    """

    def __init__(self) -> None:
        self._generated_tokens = 0
        self._server = _TrackRecord(_SERVER_HALF_LIFE, _SERVER_PRIOR_WEIGHT)
        self._requests: dict[SequenceState, _TrackRecord] = {}

    def age(self, generated_tokens: int) -> None:
        self._generated_tokens += generated_tokens

    def factor(self, sequence: SequenceState) -> float:
        """Returns the number by which to multiply an expectation for this request."""
        server_factor = self._server.factor(self._generated_tokens)
        record = self._requests.get(sequence)
        return record.factor(sequence.known, server_factor) if record else server_factor

    def add(self, sequence: SequenceState, observed: float, expected: float) -> None:
        self._server.add(self._generated_tokens, observed, expected)
        if not sequence.ended:
            record = self._requests.setdefault(sequence, _TrackRecord(_REQUEST_HALF_LIFE, _REQUEST_PRIOR_WEIGHT))
            record.add(sequence.known, observed, expected)

    def forget(self, sequence: SequenceState) -> None:
        self._requests.pop(sequence, None)
