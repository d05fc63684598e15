"""Turns the lines of `xgpt run` into the workload that the job is planned for."""

import random
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np

from xgpt.cli.jobs.ordering import grouped_order, run_order, windows
from xgpt.cli.jobs.prompts import PromptLine
from xgpt.core.errors import InvalidRequest
from xgpt.core.request import NO_EXTRAS, Request
from xgpt.planning.workloads.prefixes import Prefix
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.tokenization.prompts import output_limit, prompt_tokens

SAMPLE_LINES = 500  # a job of up to this many lines is simulated whole; a longer one by a sample


class _MeasuredLine(NamedTuple):
    prompt: list[int]
    salt: str
    output_limit: int
    is_open_ended: bool  # it may end before its limit


class _SampledLine(NamedTuple):
    lengths: tuple[int, int, bool]  # the prompt's tokens, the limit on output, and whether it may end sooner
    own_prefix: Prefix  # for a job that is simulated whole
    hit: Prefix  # for a longer job, whose sample lacks the lines that this one shares with


def _measure(line: PromptLine | None, deployment: Deployment) -> _MeasuredLine | None:
    """Tokenizes a line. A bad line gives None."""
    request = line and line.request
    spec = deployment.checkpoint.spec
    if isinstance(request, Request):
        with suppress(InvalidRequest):
            prompt = prompt_tokens(request, deployment.vocabulary, spec)
            is_open_ended = bool(request.stop or request.stop_token_ids or not request.ignore_eos)
            extras = line.batch.checked.extras if line and line.batch else NO_EXTRAS
            limit = output_limit(
                request,
                len(prompt),
                spec.context_for(len(prompt)),
                deployment.max_request_tokens,
                extras.default_max_tokens,
            )
            if spec.encoder_layers:
                prompt = prompt[:-1]  # a workload does not count the decoder's start token
            return _MeasuredLine(prompt, request.cache_salt, limit, is_open_ended)
    return None


def _with_nearest(
    lines: Iterable[PromptLine], deployment: Deployment
) -> Iterator[tuple[PromptLine | None, PromptLine]]:
    """Yields the lines in the order in which they will run, each paired with the earlier one that shares most."""
    for window in windows(lines):
        nearest = {index: window[before] for before, index in pairwise(grouped_order(window))}
        for index in run_order(window, deployment):
            yield nearest.get(index), window[index]


def _prefix_in_sample(line: _MeasuredLine, previous: _MeasuredLine | None, page_tokens: int) -> Prefix:
    """Describes a sampled line by what it shares with an earlier line, which need not be in the sample."""
    if not previous or previous.salt != line.salt:
        return Prefix.of_hit(0, 0)
    pairs = zip(previous.prompt, line.prompt, strict=False)
    common = [token for token, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)]
    cached = common[: len(common) // page_tokens * page_tokens]
    return Prefix.of_hit(len(cached), hash(tuple(cached)))


def _sampled(line: PromptLine, nearest: PromptLine | None, deployment: Deployment) -> _SampledLine | None:
    measured = _measure(line, deployment)
    if not measured:
        return None
    return _SampledLine(
        lengths=(len(measured.prompt), measured.output_limit, measured.is_open_ended),
        own_prefix=Prefix.of_tokens(measured.prompt, measured.salt),
        hit=_prefix_in_sample(measured, _measure(nearest, deployment), deployment.memory.page_tokens),
    )


def survey(lines: Iterable[PromptLine], deployment: Deployment) -> Workload:
    """Returns the workload of the good lines, or of a sample of them."""
    generator = random.Random(0)
    count = 0
    sample: list[_SampledLine | None] = []
    for count, (nearest, line) in enumerate(_with_nearest(lines, deployment), start=1):
        # Reservoir sampling: only the lines that enter the sample are tokenized.
        if count <= SAMPLE_LINES:
            sample.append(_sampled(line, nearest, deployment))
        elif (index := generator.randrange(count)) < SAMPLE_LINES:
            sample[index] = _sampled(line, nearest, deployment)
    is_partial = count > SAMPLE_LINES
    good_lines = [line for line in sample if line]
    prefixes = [line.hit if is_partial else line.own_prefix for line in good_lines]
    # If every line is bad, a job of one token lets the run go on and say why.
    inputs, outputs, open_ended = np.array([line.lengths for line in good_lines] or [(1, 1, False)]).T
    return Workload("input", inputs, outputs, is_partial, open_ended.astype(bool), prefixes=prefixes or None)


def with_answers_like(job: Workload, typical: Workload) -> Workload:
    """Returns the job with the lengths of `typical` for the answers that may end before their limit.

    They get evenly spaced percentiles, except that the longest has the 99th, since a bound must hold for that too.
    """
    assert job.open_ended is not None
    outputs = job.outputs.copy()
    if count := int(job.open_ended.sum()):
        shares = (np.arange(count) + 0.5) / count
        shares[-1] = max(shares[-1], 0.99)
        lengths = np.quantile(typical.outputs, np.random.default_rng(0).permutation(shares), method="inverted_cdf")
        outputs[job.open_ended] = np.minimum(outputs[job.open_ended], lengths)
    return replace(job, name=f"input, with answers like {typical.name}", outputs=outputs, open_ended=None)
