"""Measures how much of a workload's answers a draft model predicts, by running it alone on this machine's CPU."""

import asyncio
import logging
from collections.abc import Sequence
from typing import Literal

import uvloop

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.core.layout import Stage
from xgpt.core.record import Record
from xgpt.core.request import Extras, Request
from xgpt.core.schedule import MAX_STEP_TOKENS, Schedule
from xgpt.core.settings import Settings
from xgpt.core.tensors import weights_read
from xgpt.files.cache import cache_path, read_cached, write_cached
from xgpt.planning.workloads.acceptance import AcceptanceRate, SampleText
from xgpt.serving.executor.workers import start_workers
from xgpt.serving.hardware.detection import detect_hardware
from xgpt.serving.head.head import Head
from xgpt.serving.host.tasks import first_of

log = logging.getLogger(__name__)

_MAX_WEIGHTS_TIMES_TOKENS = 2e12  # that takes two cores about ten seconds
_MIN_TEXTS = 4
_MAX_OUTPUT = 256  # of each answer, only so many tokens are tried


class _StoredRate(Record):
    format: Literal[1] = 1
    rate: AcceptanceRate


def measure_draft_rate(draft: Checkpoint, texts: Sequence[SampleText]) -> AcceptanceRate:
    """Returns the rate on the first few texts. The result is cached."""
    texts = _affordable(draft, texts)
    files = [(str(path), path.stat().st_mtime_ns) for path in draft.weight_files()]
    path = cache_path("draft-rate", files, texts)
    if stored := read_cached(_StoredRate, path):
        return stored.rate
    log.info("measuring the draft's acceptance rate on %d answers (once)", len(texts))
    rates = uvloop.run(_rates(draft, texts))
    rate = AcceptanceRate.of_requests(rates, [text.output_tokens for text in texts])
    write_cached(_StoredRate(rate=rate), path)
    return rate


def _affordable(draft: Checkpoint, texts: Sequence[SampleText]) -> list[SampleText]:
    """Returns as many texts as there is time for. Each keeps the start of its answer, and the end of its prompt."""
    spec = draft.spec
    max_tokens = min(spec.context - 1, MAX_STEP_TOKENS)
    tokens_left = _MAX_WEIGHTS_TIMES_TOKENS / (spec.layers * weights_read(spec) + spec.vocabulary * spec.hidden)
    kept: list[SampleText] = []
    for text in texts:
        output = min(text.output_tokens, _MAX_OUTPUT, max_tokens // 2)
        tokens = text.tokens[: text.prompt_tokens + output][-max_tokens:]
        kept.append(
            SampleText([token if 0 <= token < spec.vocabulary else 0 for token in tokens], len(tokens) - output)
        )
        tokens_left -= len(tokens)
        if tokens_left <= 0 and len(kept) >= _MIN_TEXTS:
            break
    return kept


async def _rates(draft: Checkpoint, texts: Sequence[SampleText]) -> list[float]:
    runtime, memory = detect_hardware(Settings(model=str(draft.path), devices="cpu"), draft, to_run=True)
    schedule = Schedule(stages=(Stage(layers=draft.spec.layers),), policy="prefill-first", decode_batch=1)
    pool = memory.pool(schedule)
    rates: list[float] = []
    async with start_workers(runtime, schedule.layout, pool) as workers:
        head = Head(workers, schedule, pool)

        async def measure() -> None:
            for text in texts:
                rates.append(await _rate(head, text))

        await first_of(measure(), head.run())
    return rates


async def _rate(head: Head, text: SampleText) -> float:
    """Returns the share of the answer's tokens, after its first, that are the draft model's likeliest."""
    generation = await head.submit(Request(prompt=text.tokens, max_tokens=1, logprobs=1), Extras(scores_prompt=True))
    positions = generation.unscored = range(text.prompt_tokens + 1, len(text.tokens))
    ended = asyncio.Event()
    generation.updated.subscribe(ended.set)
    await ended.wait()
    likeliest = [score.top[0][0] for score in generation.take_scores()]
    predicted = sum(token == text.tokens[position] for token, position in zip(likeliest, positions, strict=False))
    return predicted / len(positions)
