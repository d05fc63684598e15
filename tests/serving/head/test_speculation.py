"""Proposals on real workers: every answer equals the one without them."""

import asyncio
from unittest.mock import Mock

import pytest
import torch

from tests.families import random_model
from tests.matrix import answers, drive, heads_of, workers_of
from tests.support import FixedTiming, assert_matches, random_llama, random_prompt, slow
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.holding import held_draft_spec
from xgpt.core.request import Request
from xgpt.core.settings import Settings
from xgpt.transport.stage_messages import DraftModel

OPTIONS = [
    {},
    {"logprobs": 2},
    {"temperature": 0.3, "seed": 5, "logprobs": 0, "min_p": 0.2, "logit_bias": {3: 1.5}},
    {"frequency_penalty": 0.3, "presence_penalty": 0.2, "repetition_penalty": 0.9, "logprobs": 0},
    {"temperature": 0.4, "top_k": 20, "top_p": 0.9, "seed": 1, "frequency_penalty": -0.7},
    {"presence_penalty": -2, "frequency_penalty": -1},  # it soon repeats itself, which lookup finds
]
REQUESTS = [
    Request(prompt=random_prompt(length), max_tokens=50 - 3 * place, ignore_eos=True, **own)
    for place, (length, own) in enumerate(zip((30, 1, 61, 33, 7, 28), OPTIONS, strict=True))
]


def similar_draft(model, folder, padding=0, quantized=True):
    """The model itself with a little noise, so that some proposals are right and some are not."""
    draft = type(model)(model.config.__class__(**model.config.to_dict())).eval()
    draft.load_state_dict(model.state_dict())
    torch.manual_seed(1)
    for parameter in draft.parameters():
        parameter.data *= 1 + 0.01 * torch.randn_like(parameter)
    draft.resize_token_embeddings(model.config.vocab_size + padding, mean_resizing=False)
    draft.lm_head.weight.data[model.config.vocab_size + 5 :] = 0  # only a few tokens of the padding can win
    draft.save_pretrained(folder)
    spec = held_draft_spec(open_checkpoint(folder).spec, Settings(model=""), has_quantized_kernels=quantized)
    return DraftModel(spec=spec, checkpoint=str(folder))


def speculating(head, draft_tokens=5):
    head.reschedule(head.schedule.model_copy(update={"draft_tokens": draft_tokens}))
    return head


async def outcomes(head, requests=REQUESTS):
    found = await drive(head, answers(head, requests))
    return [(one.token_ids, one.finish_reason, one.logprobs, one.top_logprobs) for one in found]


@pytest.mark.parametrize(
    ("family", "degrees", "dtype", "padding"),
    [
        ("llama", "1", "bfloat16", 0),
        ("mistral", "21", "float32", 5),
        ("qwen3", "2|2", "float16", -2),  # sides of unequal degree would round a preempted request's KV differently
        ("gpt2", "2x1", "float32", None),
        ("t5", "11", "float32", None),
        ("phi3", "1", "float32", 0),
        ("gemma3_text", "11", "bfloat16", None),
        ("qwen3_moe", "1", "float16", 0),
        slow("gpt_oss", "1|1", "bfloat16", 0),
        slow("bart", "1", "float32", None),
        slow("opt", "11|11", "bfloat16", 0),
    ],
)
async def test_tokens_and_log_probabilities_are_the_same_to_the_bit(tmp_path, family, degrees, dtype, padding):
    """A `padding` of None means lookup alone. The pool is so small that requests are preempted."""
    model = random_model(family)
    draft = None if padding is None else similar_draft(model, tmp_path / "draft", padding)
    async with workers_of(model, tmp_path, degrees, pages=11, dtype=dtype, draft=draft) as workers:
        expected = await outcomes(next(heads_of(workers)))
        for head in map(speculating, heads_of(workers, has_prefix_cache=True)):
            assert await outcomes(head) == expected, head.schedule
            assert (60 if draft else 10) < head.speculation.accepted < head.speculation.proposed
    if dtype == "float32":
        assert_matches(model, REQUESTS[1].prompt, expected[1][0], expected[1][2])


async def test_the_torch_kernels_give_the_same_tokens_in_float32(tmp_path, monkeypatch):
    monkeypatch.setenv("XGPT_KERNELS", "torch")
    model = random_llama()
    async with workers_of(
        model, tmp_path, "1", pages=20, draft=similar_draft(model, tmp_path / "draft", quantized=False)
    ) as workers:
        plain, proposing = (next(heads_of(workers)) for _ in range(2))
        for found, expected in zip(await outcomes(speculating(proposing)), await outcomes(plain), strict=True):
            assert found[0] == expected[0] and found[2] == pytest.approx(expected[2], abs=1e-4)
        assert proposing.speculation.accepted > 60


async def test_an_answer_ends_just_where_it_would_have_among_accepted_proposals(tmp_path):
    model = random_llama(max_position_embeddings=64)
    prompt = random_prompt(40)
    async with workers_of(model, tmp_path, "1", pages=20, draft=similar_draft(model, tmp_path / "draft")) as workers:
        [(whole, reason, *_)] = await outcomes(next(heads_of(workers)), [Request(prompt=prompt, ignore_eos=True)])
        assert reason == "length" and len(whole) in (24, 25)  # at the context's end
        requests = [Request(prompt=prompt, ignore_eos=True, max_tokens=count) for count in (None, 1, 2, 3, 4, 9)]
        requests += [Request(prompt=prompt, ignore_eos=True, stop_token_ids=[token]) for token in whole[1:12]]
        requests += [Request(prompt=prompt, stop_token_ids=whole[2:9], min_tokens=count) for count in range(1, 9)]
        plain, proposing = (next(heads_of(workers, has_prefix_cache=True)) for _ in range(2))
        expected = await outcomes(plain, requests)
        assert await outcomes(speculating(proposing, 16), requests) == expected
        assert proposing.speculation.accepted_by_position[1] > 5


async def test_a_draft_that_is_right_without_being_sure_learns_to_go_further(tmp_path):
    model = random_llama()
    model.save_pretrained(tmp_path)
    same = DraftModel(spec=open_checkpoint(tmp_path).spec, checkpoint=str(tmp_path))
    async with workers_of(model, tmp_path, "1", pages=20, draft=same) as workers:
        head = speculating(next(heads_of(workers)), 4)
        await outcomes(head, [Request(prompt=random_prompt(9), max_tokens=200, ignore_eos=True)])
    assert head.speculation.accepted > 0.95 * head.speculation.proposed > 3 * head.speculation.drafts


async def test_steps_without_proposals_are_still_multi_step(tmp_path):
    async with workers_of(random_llama(), tmp_path, "1", pages=30) as workers:
        expected = await outcomes(next(heads_of(workers)), REQUESTS[:3])
        head = speculating(next(heads_of(workers)))
        head.set_timing(FixedTiming(0.02))
        head.step_landed.subscribe(landed := Mock())
        assert await outcomes(head, REQUESTS[:3]) == expected
        results = [call.args[0] for call in landed.mock_calls]
        assert any(done.iterations > 1 for done in results) and any(done.proposals for done in results)


async def test_a_draft_whose_logits_are_not_numbers_proposes_nothing(tmp_path):
    broken = random_llama()
    broken.model.norm.weight.data[0] = torch.nan
    draft = similar_draft(broken, tmp_path / "draft", quantized=False)
    async with workers_of(random_llama(), tmp_path, "1", pages=20, draft=draft) as workers:
        plain, proposing = (next(heads_of(workers)) for _ in range(2))
        expected = await outcomes(plain, REQUESTS[:2])
        assert await asyncio.wait_for(outcomes(speculating(proposing), REQUESTS[:2]), 60) == expected
        assert all(0 < request.draft_tried < 0.6 * request.output for request in proposing.recent_requests())
