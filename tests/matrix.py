"""Family x policy x layout, on real workers, against transformers."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest
import torch

from tests.families import FAMILIES, random_model
from tests.support import assert_equals_reference, make_layout, make_schedule, random_prompt, reference, slow
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.layout import even_shares
from xgpt.core.memory import Memory
from xgpt.core.request import Extras, Request
from xgpt.core.schedule import CONTROLS, applies, is_waa
from xgpt.serving.executor.workers import Runtime, start_workers
from xgpt.serving.hardware.kernels import choose_kernels, gpu_kernels
from xgpt.serving.head.head import Head
from xgpt.serving.host.machine import usable_device
from xgpt.serving.host.tasks import first_of

# The degree of each stage; "|" parts the encoder's from the decoder's, and "2x" makes two replicas.
CASES = [
    *((family, "21", "") if family in ("llama", "opt", "t5") else slow(family, "21", "") for family in FAMILIES),
    *((family, ("2|1", "1|2", "11|1")[turn % 3], "") for turn, family in enumerate(FAMILIES)),
    *(("llama", degrees, "") for degrees in ("1", "2x1|1")),
    *(slow("llama", degrees, "") for degrees in ("211", "4")),
    *(("t5", degrees, "") for degrees in ("1", "2|11", "2x1")),
    ("qwen3", "2x2", ""),
    *(slow(family, "3", "") for family in ("qwen2_moe", "olmo2")),
    slow("gpt_oss", "21", "torch"),
    *(slow(family, degrees, "") for family in FAMILIES for degrees in ("1", "111") if family not in ("llama", "t5")),
    ("mistral", "1|2", "torch"),
    slow("flan-t5", "21", "torch"),
]
LENGTHS = [(30, 38), (31, 36), (29, 37), (1, 9), (33, 1), (32, 3), (150, 12), (64, 2), (7, 5)]
PAGES = 6  # the first three requests start together, and outgrow it


@asynccontextmanager
async def workers_of(model, folder, degrees, pages=PAGES, gpus=(), dtype="float32", draft=None):
    model.save_pretrained(folder)
    spec = open_checkpoint(folder).spec
    replicas, _, sides = degrees.rpartition("x")
    encoder, _, decoder = sides.rpartition("|")
    layers, encoder = (
        list(zip(even_shares(count, len(side)), map(int, side), strict=True))
        for count, side in ((spec.layers, decoder), (spec.encoder_layers or spec.layers, encoder))
    )
    layout = make_layout(layers, encoder, int(replicas or 1))
    if gpus and len(gpus) < layout.workers:  # stages may share a card here, but NCCL refuses that within a group
        if len(gpus) < (degree := max(stage.tp for stage in layout.all_stages)):
            pytest.skip(f"it needs {degree} GPUs")
        gpus *= layout.workers
    memory = Memory(spec, dtype, 256 if gpus else 32, 2**34, has_prefix_cache=False, draft=draft and draft.spec)
    pool = replace(memory.pool(layout), pages=pages * len(memory.page_groups))
    runtime = Runtime(spec, folder, dtype, usable_device(), gpu_kernels() if gpus else choose_kernels(), gpus, draft)
    async with start_workers(runtime, layout, pool) as workers:
        assert not any(failed for group in workers.groups for failed in group.fallbacks.values())
        yield workers


def heads_of(workers, has_prefix_cache=False, overlaps_steps=False):
    """One for each policy that applies. Workers keep nothing of a request, so they serve one after the other."""
    layout, pool = workers.layout, workers.pool
    for policy in CONTROLS:
        if is_waa(policy) == bool(layout.encoder_stages) and applies(policy, workers.spec):
            schedule = make_schedule(policy=policy, encode_batch=2, decode_batch=6, step_tokens=48, **dict(layout))
            yield Head(
                workers,
                schedule,
                pool,
                has_prefix_cache=has_prefix_cache and not workers.spec.encoder_layers,
                overlaps_steps=overlaps_steps or bool(workers.runtime.gpus),
            )


async def drive(head, work):
    """Until the work is done and every step has landed."""

    async def finish():
        result = await work
        await head.drained()
        return result

    result = await first_of(finish(), head.run())
    assert not head.stats().kv_pages_used
    return result


def exactly(prompt, count):
    return Request(prompt=prompt, max_tokens=count, logprobs=0, ignore_eos=True)


async def answers(head, requests):
    return await asyncio.gather(*map(head.generate, requests))


async def check_scores(head, model, prompts, tolerance=2e-3):
    """The log-probabilities of the prompts' own tokens."""
    running = [await head.submit(exactly(prompt, 2), Extras(scores_prompt=True)) for prompt in prompts]
    while head.open_requests:
        await asyncio.sleep(0.001)
    for prompt, generation in zip(prompts, running, strict=True):
        with torch.no_grad():
            expected = model(torch.tensor([prompt])).logits[0, :-1].log_softmax(1)[range(len(prompt) - 1), prompt[1:]]
        assert [score.chosen for score in generation.take_scores()] == pytest.approx(expected.tolist(), abs=tolerance)


async def check_shared_prefix(head, model, prompt, tolerance):
    """Requests that arrive together share pages that are written in the same step, or in the one before."""
    prefix = prompt[::-1][: head.pool.page_tokens]
    requests = [exactly([*prefix, own], 3) for own in (1, 2)]
    results = await answers(head, requests)
    for request, result in zip(requests, results, strict=True):
        assert_equals_reference(
            reference(model, request.prompt, result.token_ids), result.token_ids, result.logprobs, tolerance
        )
    if head.schedule.replicas == 1:
        assert [result.cached_tokens for result in results] == [0, len(prefix) * head.has_prefix_cache]


async def check_case(folder, family, degrees, gpus=()):
    """In float32. A GPU's pages are larger, so its prompts are longer."""
    model, longer = random_model(family), 224 * bool(gpus)
    lengths = [(prompt + longer * (prompt > 20), output) for prompt, output in LENGTHS]
    requests = [exactly(random_prompt(prompt, seed), output) for seed, (prompt, output) in enumerate(lengths)]
    # Without log-probabilities, the workers of a stage exchange only their best tokens.
    plain = Request(prompt=requests[2].prompt, max_tokens=8, ignore_eos=True)
    async with workers_of(model, folder, degrees, PAGES - bool(gpus), gpus) as workers:
        preemptions = []
        references = []  # a right answer is the same under every policy, so transformers runs once
        for head in heads_of(workers, has_prefix_cache=True):
            results = await drive(head, answers(head, requests))
            references = references or [
                reference(model, request.prompt, result.token_ids)
                for request, result in zip(requests, results, strict=True)
            ]
            for request, result, expected in zip(requests, results, references, strict=True):
                assert len(result.token_ids) == request.max_tokens, head.schedule
                assert_equals_reference(expected, result.token_ids, result.logprobs, 1e-3 if gpus else 2e-4)
            preemptions.append(head.stats().preemptions)
            if not model.config.is_encoder_decoder and len(preemptions) < 3:
                await drive(head, check_scores(head, model, [request.prompt for request in requests[2:7]]))
        assert (await drive(head, head.generate(plain))).token_ids == results[2].token_ids[:8]
        await drive(head, check_shared_prefix(head, model, requests[6].prompt, 1e-3 if gpus else 2e-4))
    assert len(set(results[0].token_ids)) > 3, "the model is too dull to show a fault"
    assert any(preemptions) or "x" in degrees or len(workers.pool.groups) > 1  # windows may free enough
