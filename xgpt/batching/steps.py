"""What the batcher tracks, and what it hands to its driver."""

from dataclasses import dataclass, field
from typing import Literal

Phase = Literal["encode", "decode"]


@dataclass(eq=False, slots=True)
class Ticket:
    """A request as the batcher sees it: tokens known, and tokens computed or on their way.

    Encoding, decoding and recomputing all close the gap between the two. When it is closed, a new token is due.
    """

    known: int
    computed: int = 0
    pages: list[int] = field(default_factory=list)
    steps_in_flight: int = 0
    started_s: float | None = None  # when its encoding first began


@dataclass(frozen=True, slots=True)
class Step:
    """A ragged batch: ticket i brings `counts[i]` tokens from position `starts[i]` on."""

    id: int
    phase: Phase
    tickets: list[Ticket]
    starts: list[int]
    counts: list[int]
    outputs: list[int]  # the places of the tickets that gain a token


@dataclass(frozen=True, slots=True)
class Compaction:
    id: int
    moves: list[tuple[int, int]]  # (source page, target page)
    extent: int  # afterwards, no page from here on is in use
