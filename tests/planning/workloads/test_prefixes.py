"""Where a workload's shared prefixes come from."""

import json

import numpy as np
import pytest

from tests.support import ROOT
from xgpt.core.errors import InvalidRequest
from xgpt.planning.workloads.prefixes import Prefix
from xgpt.planning.workloads.reading import read_workload
from xgpt.planning.workloads.workload import Workload

MOONCAKE = ROOT.parent / "shared" / "data" / "traces" / "mooncake_conversation.jsonl"
ROWS = [(250, [0, 1, 2]), (290, [0, 1, 3]), (150, [4, 1]), (250, [0, 1, 2])]  # in blocks of 100 tokens


@pytest.fixture
def read(tmp_path):
    def read(text, name="trace.jsonl"):
        (tmp_path / name).write_text(text)
        return read_workload(str(tmp_path / name), tokenize=lambda text, _: list(str(text).encode()))

    return read


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def trace(rows=ROWS):
    return json_lines({"input_length": tokens, "output_length": 99, "hash_ids": ids} for tokens, ids in rows)


def test_hash_ids_share_up_to_their_first_difference_in_blocks_whose_size_is_found(read):
    workload = read(trace())
    assert workload.reuse(10) == ([0, 200, 0, 240], [0, 200, 0, 0])


@pytest.mark.parametrize("cell", ['"{}"'.format, lambda ids: str(np.array(ids)), lambda ids: ";".join(map(str, ids))])
def test_hash_ids_may_stand_in_a_table(read, cell):
    text = "input_length,output_length,hash_ids\n" + "".join(f"{tokens},9,{cell(ids)}\n" for tokens, ids in ROWS)
    assert read(text, "trace.csv").reuse(10).of_any == [0, 200, 0, 240]


def test_prefixes_follow_their_rows_when_some_fail_and_times_reorder_them(read):
    rows = [(3, 250, [0, 1, 2]), (2, 0, []), (1, 290, [0, 1, 3]), (0, 150, None)]
    records = (
        {"timestamp": at, "input_length": tokens, "output_length": 9, "hash_ids": ids} for at, tokens, ids in rows
    )
    workload = read(json_lines(records))
    assert (workload.inputs.tolist(), workload.reuse(8).of_any[:2]) == ([150, 290, 250], [0, 0])
    assert workload.reuse(8).of_any[2] >= 192


def test_bad_hash_ids_are_named_and_those_that_fit_no_block_size_are_ignored(read, caplog):
    with pytest.raises(InvalidRequest, match=r"line 2: hash_ids .* is not a list"):
        read(trace([ROWS[0], (5, [[1]])]))
    assert read(trace([(10, [1] * 50), (900, [1] * 7), (5000, [2] * 3000)])).prefixes is None
    assert "no block size fits" in caplog.text


def test_a_trace_of_texts_shares_its_prompts_and_the_answers_that_are_sent_back(read):
    first = {"prompt": "a" * 40, "response": "b" * 40}
    workload = read(
        json_lines([first, {"prompt": "a" * 40 + "b" * 40 + "c", "response": "d"}, first | {"prompt": "e" * 40}])
    )
    assert workload.reuse(16).of_any == [0, 64, 0]


def test_a_distribution_file_gives_a_shared_prefix_within_its_inputs(read):
    lengths = "[input]\nmean = 300\ndeviation = 0\n[output]\nmean = 9\ndeviation = 0\n"
    hits = read("shared_prefix = 200\nprefixes = 3\n" + lengths, "chat.toml").reuse(32).of_any
    assert sorted(hits) == [0] * 3 + [192] * 397
    assert np.mean(read("shared_prefix = 200\nprefixes = 200\n" + lengths, "many.toml").reuse(200).of_any) == 180
    assert read(lengths, "plain.toml").prefixes is None
    with pytest.raises(InvalidRequest, match="shared_prefix, 301, is more than the mean input"):
        read("shared_prefix = 301\n" + lengths, "long.toml")


def test_a_request_that_is_cut_does_not_claim_the_rest_of_its_prefix_for_its_answer():
    prefixes = [Prefix([0], 1000, 1000)] * 2
    workload = Workload("cut", np.array([1000, 1000]), np.array([1000, 1]), prefixes=prefixes).clipped(1000)
    assert workload.reuse(10).of_any == [0, 500]


def test_a_long_trace_is_sampled_by_a_typical_stretch():
    outputs = np.repeat([10, 100, 1000], 3000)
    workload = Workload("long", np.full(9000, 99), outputs, prefixes=[Prefix([0], 50, 50)] * 9000)
    assert len(workload.sample) == 2000
    assert np.mean(workload.sample, axis=0)[1] == pytest.approx(outputs.mean(), rel=0.15)


@pytest.mark.skipif(not MOONCAKE.exists(), reason="Mooncake's trace is not here")
def test_mooncakes_hits_equal_a_direct_count_of_its_blocks():
    seen = set()
    expected = []
    for record in map(json.loads, MOONCAKE.read_text().splitlines()):
        known_blocks = sum(block in seen for block in record["hash_ids"])
        expected.append(min(512 * known_blocks, record["input_length"] - 1) // 512 * 512)
        seen.update(record["hash_ids"])
    assert read_workload(str(MOONCAKE)).reuse(512).of_any == expected
