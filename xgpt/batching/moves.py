"""Plans where the KV of running requests will lie in a new layout."""

from collections.abc import Iterable

from xgpt.batching.steps import Move, SequenceState
from xgpt.core.layout import NO_PAGE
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
        entries = [
            entry
            for entry, page in enumerate(sequence.pages)
            if page != NO_PAGE and (sequence.replica, page) not in new_page_of
        ]
        from_pages = [sequence.pages[entry] for entry in entries]
        pages = range(len(new_page_of), len(new_page_of) + len(from_pages))
        if pages.stop + requests[replica] * len(pool.groups) > pool.pages:  # as in admission, the others may grow
            continue
        new_page_of |= {(sequence.replica, source): target for source, target in zip(from_pages, pages, strict=True)}
        table = [new_page_of.get((sequence.replica, page), NO_PAGE) for page in sequence.pages]
        groups = [entry % len(pool.groups) for entry in entries]
        moves.append(Move(sequence, sequence.replica, from_pages, groups, replica, pages, table))
        requests[replica] += 1
    return moves
