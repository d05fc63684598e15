"""Learns from a server's latest requests how much of today's answers each proposer predicts."""

from collections.abc import Sequence

from xgpt.planning.online.lengths import RequestStats
from xgpt.planning.workloads.acceptance import Acceptance, AcceptanceRate

RECENT_REQUESTS = 64
MIN_LOOKUP_REQUESTS = 8
MIN_DRAFT_TRIES = 30
# A request's own rate is drawn towards the mean by so many tries, so that noise is not taken for spread.
_PRIOR_TRIES = 8


def learned_acceptance(requests: Sequence[RequestStats], previous: Acceptance) -> Acceptance:
    """Returns the measured rates. One keeps its previous value if the server has lately not tried that proposer."""
    lookup, draft = previous
    rated = [request for request in requests if request.lookup_rate is not None][-RECENT_REQUESTS:]
    if len(rated) >= MIN_LOOKUP_REQUESTS:
        rates = [request.lookup_rate or 0.0 for request in rated]
        lookup = AcceptanceRate.of_requests(rates, [request.output for request in rated])
    drafted = [request for request in requests[-RECENT_REQUESTS:] if request.draft_tried]
    tries = [request.draft_tried for request in drafted]
    if draft and sum(tries) >= MIN_DRAFT_TRIES:
        mean = sum(request.draft_accepted for request in drafted) / sum(tries)
        rates = [
            (request.draft_accepted + _PRIOR_TRIES * mean) / (request.draft_tried + _PRIOR_TRIES) for request in drafted
        ]
        draft = AcceptanceRate.of_requests(rates, tries)._replace(mean=mean)
    return Acceptance(lookup, draft)
