"""What clients and Prometheus see of the prefix cache."""

import openai
import pytest

from tests.support import metrics_of, random_prompt


@pytest.fixture
def api(url):
    with openai.OpenAI(base_url=f"{url}/v1", api_key="none") as api:
        yield api


def cached_tokens(api, salt, prompt, **options):
    options |= {"model": "tiny", "prompt": prompt, "max_tokens": 2, "extra_body": {"cache_salt": salt}}
    if not options.get("stream"):
        return api.completions.create(**options).usage.prompt_tokens_details.cached_tokens
    *_, last = api.completions.create(**options, stream_options={"include_usage": True})
    return last.usage.prompt_tokens_details.cached_tokens


@pytest.mark.parametrize("stream", [False, True])
def test_usage_counts_a_prompts_cached_tokens_once_for_all_its_choices(api, stream):
    prompt = random_prompt(70)
    assert cached_tokens(api, f"usage {stream}", prompt, n=3, stream=stream) == 0
    assert cached_tokens(api, f"usage {stream}", [prompt, prompt[:40]], n=3, stream=stream) == 64 + 32
    assert cached_tokens(api, f"other {stream}", prompt, stream=stream) == 0


def test_the_metrics_count_tokens_and_choices_encode_their_prompt_once(api, url):
    before = metrics_of(url)
    cached_tokens(api, "metrics", random_prompt(70), n=3)
    after = metrics_of(url)
    names = ("xgpt:prefix_cache_queries_total", "xgpt:prefix_cache_hits_total")
    assert [after[name] - before[name] for name in names] == [3 * 70, 2 * 64]


def test_an_echo_scores_every_token_of_a_cached_prompt(api):
    options = {"model": "tiny", "prompt": random_prompt(70), "max_tokens": 0, "echo": True, "logprobs": 0}
    first, second = (api.completions.create(**options).choices[0].logprobs.token_logprobs for _ in range(2))
    assert (len(first), second) == (70, first)


@pytest.mark.parametrize("salt", [5, "x" * 1025])
def test_a_salt_must_be_a_short_text(api, salt):
    with pytest.raises(openai.BadRequestError, match="cache_salt"):
        cached_tokens(api, salt, [1])
