"""Plans where the KV of running requests will lie in a new layout."""

from collections.abc import Iterable

from xgpt.batching.steps import Move, SequenceState
from xgpt.core.memory import Pool


def plan_moves(sequences: Iterable[SequenceState], replicas: int, pool: Pool) -> list[Move]:
    """Returns new pages for the requests that fit, oldest first and without holes. Shared pages stay shared."""
    # For each new replica, the new page by the old replica and page.
    placed: list[dict[tuple[int, int], int]] = [{} for _ in range(replicas)]
    requests = [0] * replicas
    moves = []
    for sequence in sorted(sequences, key=lambda sequence: sequence.started_s or 0):
        replica = requests.index(min(requests))
        new_page_of = placed[replica]
        from_pages = [page for page in sequence.pages if (sequence.replica, page) not in new_page_of]
        pages = range(len(new_page_of), len(new_page_of) + len(from_pages))
        if pages.stop + requests[replica] > pool.pages:  # as in admission, the others keep a page to grow into
            continue
        new_page_of |= {(sequence.replica, source): target for source, target in zip(from_pages, pages, strict=True)}
        table = [new_page_of[sequence.replica, page] for page in sequence.pages]
        moves.append(Move(sequence, sequence.replica, from_pages, replica, pages, table))
        requests[replica] += 1
    return moves
