"""`repetition_penalty`, `logit_bias` and `min_tokens` on a real server, against transformers' own generation."""

import json

import pytest
import torch

import xgpt
from tests.support import EOS, fetch, random_prompt


def generated(llama, prompt, count, **options):
    with torch.no_grad():
        return llama.generate(torch.tensor([prompt]), max_new_tokens=count, do_sample=False, **options)[
            0, len(prompt) :
        ].tolist()


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({"repetition_penalty": 1.8}, {"repetition_penalty": 1.8}),
        ({"repetition_penalty": 0.6}, {"repetition_penalty": 0.6}),
        ({"logit_bias": {5: 3, "77": 4.5}}, {"sequence_bias": [[[5], 3.0], [[77], 4.5]]}),
        ({"logit_bias": {5: 9}, "repetition_penalty": 2}, {"sequence_bias": [[[5], 9.0]], "repetition_penalty": 2.0}),
        ({"logit_bias": {EOS: 100}, "min_tokens": 7}, {"sequence_bias": [[[EOS], 100.0]], "min_new_tokens": 7}),
    ],
)
def test_tokens_are_those_of_transformers(client, llama, options, theirs):
    prompt = random_prompt(60)
    tokens = client.generate(prompt, max_tokens=40, **options).token_ids
    assert tokens == generated(llama, prompt, 40, **theirs) != generated(llama, prompt, 40)


def test_min_tokens_holds_off_stop_tokens_and_stop_strings(client):
    [letter] = client.generate("", max_tokens=1, logit_bias={64: 100}).text
    forced = {"max_tokens": 20, "logit_bias": {64: 100}}
    assert client.generate("Hi", stop=letter, **forced).text == ""
    stopped = client.generate("Hi", stop=letter, min_tokens=5, **forced)
    assert (stopped.text, len(stopped.token_ids), stopped.finish_reason) == (5 * letter, 6, "stop")
    tokens = client.generate("Hi", stop_token_ids=[64], min_tokens=5, **forced).token_ids
    assert tokens.index(64) == 5 == len(tokens) - 1


def test_min_tokens_raises_the_default_limit(url):
    answer = fetch(f"{url}/v1/completions", {"prompt": "Hi", "min_tokens": 30, "logit_bias": {str(EOS): 100}})[2]
    assert answer["usage"]["completion_tokens"] == 30


@pytest.mark.parametrize(
    "options",
    [
        *({"logit_bias": biases} for biases in ({-1: 1}, {"1.5": 1}, {1: 101}, {1: True}, [[1, 2]], {259: 1})),
        {"logit_bias": dict.fromkeys(range(5000), 1)},
        {"logit_bias": {1: float("nan")}},
        *({"repetition_penalty": value} for value in (0, float("nan"), True)),
        *({"min_p": value} for value in (-0.1, 1.1)),
        {"min_tokens": -1},
    ],
)
def test_a_bad_value_is_refused(client, options):
    with pytest.raises(xgpt.InvalidRequest):
        client.generate("Hi", **options)


def test_a_table_may_hold_biases_as_json(cli, checkpoint, tmp_path):
    (tmp_path / "in.csv").write_text('prompt,max_tokens,logit_bias\nHi,3,"{""64"": 100}"\n')
    status, output, errors = cli("run", checkpoint, "--input", tmp_path / "in.csv", "--devices", "cpu:1")
    assert status == 0 and json.loads(output)["token_ids"] == [64] * 3, errors
