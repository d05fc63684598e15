"""What the batcher tracks, and what it hands to its driver."""

from dataclasses import dataclass, field
from typing import Literal

Phase = Literal["encode", "decode"]


@dataclass(eq=False, slots=True)
class SequenceState:
    """A request as the batcher sees it: tokens known, and tokens computed or on their way.

    Encoding, decoding and recomputing all close the gap between the two. When it is closed, a new token is due.
    """

    known: int
    source: int = 0  # its first tokens, which a model's own encoder reads; their KV is for cross-attention
    computed: int = 0
    pages: list[int] = field(default_factory=list)
    replica: int = 0
    in_flight: int = 0  # steps and hand-overs that use its pages
    started_s: float | None = None  # when its encoding first began
    suspect: bool = False  # of stopping workers. While it runs, no other request joins its replica


Chunks = list[tuple[SequenceState, int]]  # requests, each with a number of its next tokens


@dataclass(slots=True)
class Step:
    """A ragged batch: sequence i brings `counts[i]` tokens from position `starts[i]` on.

    The first `prompts` are being encoded, and the others decoded.
    """

    id: int
    replica: int
    sequences: list[SequenceState]
    starts: list[int]
    counts: list[int]
    outputs: list[int]  # the places of the sequences that gain a token
    prompts: int = 0
    padding: int = 0  # rows that are computed for requests which have ended
    handover: int | None = None  # the id under which the decoding workers report that they have its result

    @property
    def phase(self) -> Phase:
        return "encode" if self.prompts else "decode"


@dataclass(frozen=True, slots=True)
class Handover:
    """An encode step's KV, or its encoder's output, on its way into the requests' pages."""

    sequences: list[SequenceState]


@dataclass(frozen=True, slots=True)
class Compaction:
    id: int
    replica: int
    moves: list[tuple[int, int]]  # (source page, target page)
    extent: int  # afterwards, no page from here on is in use


@dataclass(frozen=True, slots=True)
class Move:
    """A running request's KV, on its way from its present pages to a new layout."""

    sequence: SequenceState
    from_replica: int
    from_pages: list[int]
    replica: int
    pages: range
