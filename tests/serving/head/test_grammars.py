"""Constrained requests on real workers: the answer is the same with proposals, preemption and any layout."""

import asyncio
import json

import jsonschema
import numpy as np
import pytest
import torch

from tests.families import random_model
from tests.matrix import drive, heads_of, workers_of
from tests.serving.chats import QUESTION, TOOLS, vocabulary_for
from tests.serving.head.test_speculation import outcomes, similar_draft, speculating
from tests.support import FixedTiming, random_llama, random_prompt
from xgpt.core.request import NO_EXTRAS, Request
from xgpt.serving.head.preparation import RequestPreparer

SCHEMA = {
    "type": "object",
    "properties": {"first_name": {"type": "string", "minLength": 20, "maxLength": 30}, "age": {"enum": [1, 22]}},
    "required": ["first_name", "age"],
}
JSON = {"response_format": {"type": "json_schema", "json_schema": {"schema": SCHEMA}}}
MOST = {"structured_outputs": {"regex": "[^a-m]{50}"}}  # a draft's tokens are often allowed, and often not
REQUESTS = [
    Request(prompt=random_prompt(length), max_tokens=110, logprobs=1, **options)
    for length, options in [
        (30, JSON),
        (3, JSON | {"temperature": 0.8, "seed": 1, "top_p": 0.9, "frequency_penalty": 0.3}),
        (31, MOST),
        (9, MOST | {"temperature": 0.3, "seed": 2}),
        (60, {"structured_outputs": {"regex": "[ab]{40}[ab]?"}, "min_tokens": 100}),
        (5, {"ignore_eos": True}),
    ]
]


def constrained(heads):
    for head in heads:
        head._preparer = PREPARERS.setdefault(head.spec, RequestPreparer(head.spec, vocabulary_for("hermes")))
        yield head


PREPARERS = {}


@pytest.mark.parametrize(("family", "degrees"), [("llama", "1"), ("mistral", "12"), ("qwen3", "1|1"), ("t5", "1")])
async def test_proposals_and_preemption_change_no_constrained_answer(tmp_path, family, degrees):
    model = random_model(family)
    draft = None if family == "t5" else similar_draft(model, tmp_path / "draft")
    async with workers_of(model, tmp_path, degrees, pages=11, draft=draft) as workers:
        plain = next(constrained(heads_of(workers)))
        alone = [(await outcomes(plain, [request]))[0] for request in REQUESTS]
        preemptions = 0
        for head in map(speculating, constrained(heads_of(workers, has_prefix_cache=True))):
            assert await outcomes(head, REQUESTS) == alone, head.schedule
            assert 40 < head.speculation.accepted < head.speculation.proposed
            preemptions += head.stats().preemptions
    assert preemptions
    for tokens, reason, *_ in alone[:2]:
        assert reason == "stop"
        jsonschema.validate(json.loads(vocabulary_for("hermes").decode(tokens)), SCHEMA)


async def test_greedy_tokens_are_the_best_allowed_ones_of_transformers(tmp_path):
    model = random_llama()
    request = REQUESTS[0]
    async with workers_of(model, tmp_path, "1", pages=20) as workers:
        head = next(constrained(heads_of(workers)))
        head.set_timing(FixedTiming(0.001))  # other requests would run several iterations a step
        [(tokens, _, logprobs, _)] = await outcomes(head, [request])
    constraint = (await head._preparer.prepare(request, NO_EXTRAS)).constraint
    with torch.no_grad():
        logits = model(torch.tensor([request.prompt + tokens[:-1]]), logits_to_keep=len(tokens)).logits[0]
    for token, logprob, row in zip(tokens, logprobs, logits, strict=True):
        mask = np.unpackbits(np.frombuffer(constraint.mask, np.uint8), bitorder="little")[: len(row)]
        assert token == row.where(torch.from_numpy(mask) == 1, -torch.inf).argmax()
        assert logprob == pytest.approx(row.log_softmax(0)[token].item(), abs=2e-4)
        constraint.add(token)


async def test_forced_tokens_are_always_accepted_and_save_steps(tmp_path):
    request = Request(messages=[QUESTION], tools=TOOLS[1:2], tool_choice="required", parallel_tool_calls=False)
    async with workers_of(random_llama(), tmp_path, "1", pages=20) as workers:
        head = speculating(next(constrained(heads_of(workers))), 16)
        answer = await drive(head, asyncio.wait_for(head.generate(request), 60))
    assert answer.tool_calls[0]["function"] == {"name": "get", "arguments": "{}"}
    assert head.stats().landings < len(answer.token_ids) / 6
