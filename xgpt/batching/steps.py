"""The records of the batcher: the state of a request, and the work that it hands to its driver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from xgpt.batching.pages import Key

Phase = Literal["encode", "decode"]
Source = Literal["lookup", "draft", "forced"]  # of a row's proposals


@dataclass(eq=False, slots=True)
class SequenceState:
    """A request as the batcher sees it: a count of known tokens, and a count of tokens whose KV is computed.

    Encoding, decoding and recomputing after a preemption all close the gap between the two counts. The step that
    closes it gives the request a new token.
    """

    prompt_tokens: int
    known: int  # tokens of the prompt and of the output so far
    encoder_tokens: int = 0  # the first tokens, which a model's own encoder reads; their KV is for cross-attention
    max_output_tokens: float = math.inf
    arrived_s: float = 0.0
    single_step: bool = (
        False  # sampling a token needs the head to have seen the one before, as penalties and grammars do
    )
    # The prefix cache's key for each full page. The driver appends to them as the output grows.
    keys: list[Key] = field(default_factory=list)
    needs_all_logits: bool = False  # every token of the prompt is scored, so none may come from the cache
    has_forced_token: bool = False  # its first token is given, and gets a step of its own
    short_tokens: float = math.inf  # with LongRoPE, the length beyond which its KV must be computed anew
    is_long: bool = False  # it has outgrown `short_tokens`

    computed: int = 0  # tokens whose KV is in the pages, in a step in flight, or due from a request admitted earlier
    pages: list[int] = field(default_factory=list)
    encoder_pages: list[int] = field(default_factory=list)  # under WAA, until its last prompt token is issued
    cached_tokens: int = 0  # the tokens that its first encoding took from the prefix cache
    cached_key: Key = None  # the key of the last page of those
    drafted: int = 0  # tokens whose KV the draft model has
    draft_tried: int = 0  # the draft model's proposals that followed only accepted ones
    draft_accepted: int = 0
    lookup_rate: float | None = None  # for some ended requests, the share of the answer that lookup could predict
    passed_over_s: float | None = None  # when a replica first left it waiting, for another that has its prefix
    replica: int = 0
    in_flight: int = 0  # the number of steps and hand-overs that use the pages
    started_s: float | None = None  # when encoding first began
    ended: bool = False
    cut_short: bool = False  # it was cancelled or has failed, so its answer would have been longer
    suspect: bool = False  # the request may have crashed a worker; while it runs, its replica admits no other

    @property
    def output_tokens(self) -> int:
        return self.known - self.prompt_tokens

    @property
    def max_step_gain(self) -> float:
        """Returns how many tokens its next step may give it at most, by proposals or by several iterations."""
        if self.has_forced_token and self.known == self.prompt_tokens:
            return 1
        last = self.prompt_tokens + self.max_output_tokens
        return (last if self.is_long else min(last, self.short_tokens + 1)) - self.known

    def _first_keys(self, count: int) -> list[Key]:
        """A long sequence has other KV for the same tokens."""
        return [(key, "long") for key in self.keys[:count]] if self.is_long else self.keys[:count]

    def known_keys(self, page_tokens: int) -> list[Key]:
        """Returns the keys of the pages that its known tokens fill."""
        return self._first_keys(self.known // page_tokens)

    def computed_keys(self, page_tokens: int) -> list[Key]:
        """Returns the keys of the pages that its computed tokens fill."""
        return self._first_keys(self.computed // page_tokens)

    def reusable_keys(self, page_tokens: int) -> list[Key]:
        """Returns the keys of the pages that it may take from the cache. Its last token is needed for its logits."""
        return [] if self.needs_all_logits else self._first_keys((self.known - 1) // page_tokens)


Chunks = list[tuple[SequenceState, int]]  # sequences, each with the number of its next tokens that a step computes


class Drafting(NamedTuple):
    """The draft model's work for one row: it reads the tokens from `start` to `end`, and then proposes."""

    row: int
    start: int
    end: int
    limit: int  # the maximum number of proposals
    min_confidence: float  # it stops once the chance that all its tokens are right is lower
    doubt: float  # a token of probability p is taken to be wrong with a chance of doubt * (1 - p)


@dataclass(slots=True)
class Step:
    """One forward pass over a ragged batch: sequence i brings `counts[i]` tokens from position `starts[i]` on.

    The first `prompts` sequences are being encoded, and the others decoded.
    """

    id: int
    replica: int
    sequences: list[SequenceState]
    starts: list[int]
    counts: list[int]
    outputs: list[int]  # the indices of the sequences that gain a token
    prompts: int = 0
    padding: int = 0  # rows that a static batch still computes for requests which have ended
    handover: int | None = None  # the id under which the decoding workers report that they have this step's KV
    iterations: int = 1  # in multi-step decoding, the most times that the worker may run the step
    repeated: int = 0  # how many of those iterations the driver has reported with `Batcher.repeat`
    # Under WAA, for a model without an encoder: each sequence's pages in the encoding workers, and the position from
    # which its KV is handed over. That lies before the chunk's start if the prefix cache had the tokens in between.
    encoder_tables: list[list[int]] = field(default_factory=list)
    handover_starts: list[int] = field(default_factory=list)
    # Only in a decode step that speculates: for each sequence, the proposals that follow its token, and how many of
    # them have been accepted. `counts` leaves them out. The draft model's are known only once the step has landed.
    proposals: list[list[int]] = field(default_factory=list)
    accepted: list[int] = field(default_factory=list)
    sources: list[Source | None] = field(default_factory=list)
    probabilities: Sequence[Sequence[float]] = ()  # for each sequence, those that the draft model gave its proposals
    drafts: list[Drafting] = field(default_factory=list)
    # For each sequence whose last token the step before is still sampling, that step's output row. See `Overlap`.
    fed: dict[int, int] = field(default_factory=dict)

    @property
    def handover_tokens(self) -> int:
        """The number of tokens that the step's hand-over carries."""
        return sum(self.counts) + sum(self.starts) - sum(self.handover_starts or self.starts)

    @property
    def phase(self) -> Phase:
        return "encode" if self.prompts else "decode"


@dataclass(frozen=True, slots=True)
class Handover:
    """An encode step's KV, or its encoder's output, on its way into the requests' pages."""

    sequences: list[SequenceState]


@dataclass(frozen=True, slots=True)
class Compaction:
    """An order to move KV pages into the holes of the pool, so that the workers can free its end."""

    id: int
    replica: int
    moves: list[tuple[int, int]]  # (source page, target page)
    extent: int  # afterwards, no page from this one on is in use
    side: Phase = "decode"  # under WAA, the workers whose pool it is


@dataclass(frozen=True, slots=True)
class Move:
    """Where a running request's KV lies now, and where it will lie in a new layout."""

    sequence: SequenceState
    from_replica: int
    from_pages: list[int]  # those to copy, without the shared ones that an earlier move takes to the same replica
    groups: list[int]  # the page group of each of those
    replica: int
    pages: range  # where those are copied to
    table: list[int]  # the request's whole page table afterwards
