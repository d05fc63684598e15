"""Arranges one choice's output as a row of blocks, which the Responses and the Messages API both do."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from xgpt.core.chat.tools import ToolCall
from xgpt.core.request import FinishReason
from xgpt.serving.http.relay import ChoiceDelta
from xgpt.transport.client_messages import OutputDetails

BlockKind = Literal["reasoning", "text", "call"]


@dataclass
class OutputBlock:
    """Holds a run of reasoning, a run of text, or one call, whose text is its arguments."""

    index: int
    kind: BlockKind
    call: ToolCall | None = None
    pieces: list[str] = field(default_factory=list)
    id: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def text(self) -> str:
        return "".join(self.pieces)


class BlockEvent(NamedTuple):
    """Says that a block has opened, has grown by its last piece, or has closed."""

    change: Literal["opened", "grown", "closed"]
    block: OutputBlock


class BlockSequence:
    """Collects the blocks and the token counts. Calls come last, so that a stream has the order of a whole reply."""

    def __init__(self) -> None:
        self.blocks: list[OutputBlock] = []
        self.output_tokens = 0
        self.cached_tokens = 0
        self.details = OutputDetails()
        self.finish_reason: FinishReason | None = None
        self._calls: list[ToolCall] = []

    def add(self, delta: ChoiceDelta) -> Iterator[BlockEvent]:
        """Yields each change as it is made."""
        self.output_tokens += len(delta.tokens)
        self.cached_tokens = delta.cached_tokens or 0
        self.details = delta.details or self.details
        self.finish_reason = delta.finish_reason
        self._calls += delta.calls
        if delta.reasoning:
            yield from self._append("reasoning", delta.reasoning)
        if text := "".join(delta.texts):
            yield from self._append("text", text)
        if not delta.finish_reason:
            return
        for call in self._calls:
            yield from self._append("call", call["function"]["arguments"], call)
        if not self.blocks:  # clients expect a first block
            yield from self._append("text", "")
        yield BlockEvent("closed", self.blocks[-1])

    def _append(self, kind: BlockKind, piece: str, call: ToolCall | None = None) -> Iterator[BlockEvent]:
        if call or not self.blocks or self.blocks[-1].kind != kind:
            if self.blocks:
                yield BlockEvent("closed", self.blocks[-1])
            self.blocks.append(OutputBlock(len(self.blocks), kind, call))
            yield BlockEvent("opened", self.blocks[-1])
        self.blocks[-1].pieces.append(piece)
        yield BlockEvent("grown", self.blocks[-1])
