"""The pages of WAA's encoding workers, which keep the prefix cache under that policy."""

from collections.abc import Iterable

from xgpt.batching.pages import Pages
from xgpt.batching.steps import Chunks, SequenceState, Step
from xgpt.batching.tables import make_tables
from xgpt.core.memory import Pool
from xgpt.core.schedule import MAX_STEP_TOKENS


class EncoderPool:
    """Lends a request pages from its first encode step to its last.

    A worker copies a step's KV for the hand-over before it begins the next step. So the pages are free again as soon as
    the last step is issued, and between two steps only a prompt that was cut holds any.
    """

    def __init__(self, pool: Pool) -> None:
        self.pages = Pages(pool.scratch_pages)
        self._tables = make_tables(self.pages, pool)
        self._page_tokens = pool.page_tokens
        self._newcomers: set[SequenceState] = set()  # in the step that is being formed, those that had no pages before

    def take_prompts(self, encoding: Iterable[SequenceState]) -> Chunks:
        """Gives pages to the next prompts that fit one step, and returns their chunks, which the caller must issue.

        Cached tokens count towards the size of the step, since they are handed over too.
        """
        page_tokens = self._page_tokens
        chunks: Chunks = []
        tokens = 0
        for sequence in encoding:
            tokens += sequence.known - sequence.computed
            if chunks and tokens > MAX_STEP_TOKENS:
                break
            if not sequence.encoder_pages:
                plan = self._tables.plan(sequence.reusable_keys(page_tokens), sequence.known)
                if not plan:
                    break
                sequence.encoder_pages = self._tables.take(plan, sequence.known_keys(page_tokens))
                sequence.computed = plan.cached_tokens
                self._newcomers.add(sequence)
            chunks.append((sequence, min(sequence.known - sequence.computed, MAX_STEP_TOKENS)))
        return chunks

    def issue(self, step: Step) -> None:
        """Adds the encoding workers' page tables to a step, and takes back the pages of the prompts that it ends."""
        for sequence, start in zip(step.sequences, step.starts, strict=True):
            step.encoder_tables.append(list(sequence.encoder_pages))
            step.handover_starts.append(0 if sequence in self._newcomers else start)
            self.pages.unwritten.difference_update(self._tables.filled(sequence.encoder_pages, sequence.computed))
            if sequence.computed == sequence.known:
                self.release(sequence)
        self._newcomers.clear()

    def release(self, sequence: SequenceState) -> None:
        if sequence.encoder_pages:
            self._tables.release(sequence.encoder_pages, sequence.computed_keys(self._page_tokens))
