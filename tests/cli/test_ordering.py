"""`xgpt run` orders its lines for the prefix cache, plans for that, and writes them in input order."""

import json
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import random_prompt, write_schedule
from xgpt.cli.jobs import ordering, survey
from xgpt.cli.jobs.prompts import PromptLine
from xgpt.core.errors import InvalidRequest
from xgpt.core.request import Request


def order_of(*requests):
    return ordering.grouped_order([PromptLine("", request) for request in requests])


@given(st.lists(st.lists(st.sampled_from("ab"), max_size=4).map("".join), max_size=12))
def test_the_lines_with_any_one_prefix_run_in_a_row(names):
    order = order_of(*(Request(prompt="".join(128 * letter for letter in name) + "?") for name in names))
    assert sorted(order) == list(range(len(names)))
    for prefix in {name[:length] for name in names for length in range(5)}:
        places = [place for place, index in enumerate(order) if names[index].startswith(prefix)]
        assert places == list(range(places[0], places[-1] + 1))


def test_other_lines_keep_their_order_and_salts_and_messages_count():
    def chat(system, **options):
        return Request(messages=[{"role": "system", "content": system * 200}], **options)

    lines = [chat("z"), InvalidRequest("bad"), chat("a"), chat("z", cache_salt="own"), Request(prompt=[1]), chat("z")]
    assert order_of(*lines) == [0, 5, 1, 2, 3, 4]


@pytest.mark.parametrize(("pool_tokens", "order"), [(10_000, [0, 1, 2, 3]), (500, [0, 2, 1, 3])])
def test_lines_move_only_if_their_prefix_would_otherwise_be_evicted(pool_tokens, order):
    window = [PromptLine("", Request(prompt=[index % 2] * 200, max_tokens=1)) for index in range(4)]
    assert ordering.run_order(window, Mock(max_request_tokens=pool_tokens)) == order


@pytest.mark.parametrize("sample_lines", [500, 20])
def test_a_job_whose_prefixes_alternate_hits_in_a_small_pool(cli, checkpoint, tmp_path, monkeypatch, sample_lines):
    monkeypatch.setattr(survey, "SAMPLE_LINES", sample_lines)
    lines = [
        {"id": index, "prompt": [*random_prompt(192, index % 4), index], "max_tokens": 3, "ignore_eos": True}
        for index in range(32)
    ]
    (tmp_path / "in.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    flags = ["--schedule", write_schedule(tmp_path, decode_batch=2), "--kv-memory", 12 * 4 * 32 * 48 * 4]
    flags += ["--input", tmp_path / "in.jsonl", "--stats", tmp_path / "stats.json"]

    def run(*more):
        status, output, _ = cli("run", checkpoint, *flags, *more)
        assert status == 0
        return [json.loads(line) for line in output.splitlines()], json.loads((tmp_path / "stats.json").read_text())

    results, stats = run()
    assert [(result["index"], result["id"]) for result in results] == [(index, index) for index in range(32)]
    assert [result["cached_tokens"] for result in results] == [0] * 4 + [192] * 28
    assert stats["predicted"]["cache_hit_rate"] == pytest.approx(
        stats["cache_hit_rate"], abs=0.001 if sample_lines > 32 else 0.15
    )
    uncached, stats = run("--no-prefix-cache")
    assert [result["token_ids"] for result in uncached] == [result["token_ids"] for result in results]
    assert stats["cache_hit_rate"] == stats["predicted"]["cache_hit_rate"] == 0
