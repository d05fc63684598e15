import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import SHARED
from xgpt import InvalidRequest
from xgpt.planning.workloads.columns import ColumnFlags
from xgpt.planning.workloads.reading import read_workload
from xgpt.planning.workloads.workload import Workload

ROWS = [(0.0, 1374, 44), (1.5, 396, 109), (4.0, 91, 16)]
PLAIN = "arrived_at,num_prefill_tokens,num_decode_tokens\n0,1374,44\n1.5,396,109\n4,91,16\n"


def word_tokens(text, is_prompt):
    words = text if isinstance(text, str) else " ".join(f"{turn['role']} {turn['content']}" for turn in text)
    return [hash(word) for word in words.split()]


@pytest.fixture
def read(tmp_path):
    def read(text, name="trace.csv", encoding="utf-8", **flags):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_workload(str(tmp_path / name), ColumnFlags(**flags), word_tokens)

    return read


def rows(workload):
    return list(
        zip(workload.arrivals_s.round(4).tolist(), workload.inputs.tolist(), workload.outputs.tolist(), strict=True)
    )


def lines(make):
    return "".join((made if isinstance(made := make(*row), str) else json.dumps(made)) + "\n" for row in ROWS)


def chat(at_s, prompt, answer):
    return {"created": 1.7e9 + at_s, "usage": {"prompt_tokens": prompt, "completion_tokens": answer, "total_tokens": 1}}


FORMS = {
    "Vidur": PLAIN,
    "Azure": "TIMESTAMP,ContextTokens,GeneratedTokens\n" + lines(lambda t, i, o: f"2023-11-16 18:15:0{t:.7f},{i},{o}"),
    "day first": "time,isl,osl\n" + lines(lambda t, i, o: f"16.11.2023 9:15:0{t},{i},{o}"),
    "month first": "time,isl,osl\n" + lines(lambda t, i, o: f"11/16/2023 9:15:0{t},{i},{o}"),
    "titled lines": "\n# requests, Monday\n" + lines(chat),
    "zones": "time,input,output\n" + lines(lambda t, i, o: f"2023-11-16T0{int(t)}:00:0{t}+0{int(t)}:00,{i},{o}"),
    "BurstGPT": "Timestamp,Model,Request tokens,Response tokens,Total tokens,Log Type\n"
    + lines(lambda t, i, o: f"{5 + t},ChatGPT,{i},{o},{i + o},API log"),
    "Mooncake": lines(lambda t, i, o: {"timestamp": 1000 * t, "input_length": i, "output_length": o, "hash_ids": [1]}),
    "OpenAI chat": lines(chat),
    "OpenAI responses": lines(lambda t, i, o: {"created_at": t, "usage": {"input_tokens": i, "output_tokens": o}}),
    "OpenAI batch": lines(lambda *row: {"custom_id": "a", "response": {"body": chat(*row)}, "error": None}),
    "epoch ms": "timestamp,isl,osl\n" + lines(lambda t, i, o: f"{1.7e12 + 1000 * t:.0f},{i},{o}"),
    "unit in the name": "Time (ms),isl,osl\n" + lines(lambda t, i, o: f"{1000 * t},{i},{o}"),
    "list": json.dumps([chat(*row) for row in ROWS], indent=2),
    "wrapped list": json.dumps({"object": "list", "data": [chat(*row) for row in ROWS]}),
    "columns": json.dumps(dict(zip(("time", "input", "output"), zip(*ROWS, strict=True), strict=True))),
    "tabs": PLAIN.replace(",", "\t"),
    "semicolons": PLAIN.replace(",", ";").replace(".", ","),
    "capitals": PLAIN.upper(),
    "title and blank rows": "Requests, by input\n\n" + PLAIN.replace("\n", "\r\n,,\r\n"),
    "thousands and floats": PLAIN.replace("1374", '"1,374"').replace("109", "109.0"),
    "joined": PLAIN.replace("\n4,", "\n\ufeff" + PLAIN.split()[0] + "\n4,"),
    "unsorted": "\n".join(PLAIN.split()[index] for index in (0, 3, 1, 2)),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_requests(read, form, encoding):
    assert rows(read(FORMS[form], "trace", encoding)) == ROWS


def test_flags_name_other_columns_and_the_unit_of_time(read):
    text = "When,A,B\n" + lines(lambda t, i, o: f"{t * 1e6},{i},{o}")
    assert rows(read(text, input="a", output="B", time="when:us")) == ROWS
    assert read(lines(chat), output="usage.total_tokens").outputs.tolist() == [1, 1, 1]


def test_failed_requests_are_counted_and_left_out(read):
    workload = read(PLAIN + "5,20,0\n6,0,0\n7,20,\n")
    assert (rows(workload), workload.failed) == (ROWS, 3)
    workload = read('{"error": {"code": 500}}\n' + lines(chat) + '{"created": 1, "usage": null}\n', "log.jsonl")
    assert (rows(workload), workload.failed) == (ROWS, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN.replace("1374", "1.374"), "line 2: num_prefill_tokens '1.374' may be a fraction or thousands"),
        (PLAIN.replace("109", "-109"), "line 3: num_decode_tokens '-109' is not a whole number"),
        (PLAIN.replace("109", "many"), "line 3: num_decode_tokens 'many'"),
        (PLAIN.replace("1374", "1,374"), "line 2: 4 cells under 3 columns"),
        (PLAIN + "5,3", "line 5: 2 cells"),
        (PLAIN.replace("1.5", "soon"), "line 3: arrived_at 'soon' is not a number"),
        ("time,isl,osl\n01/02/2024,1,1\n01/03/2024,1,1", "line 2: .* may begin with a day or a month"),
        (PLAIN.replace("0,", "Monday,"), "line 2: .* is not a date such as"),
        (PLAIN + "Total,1861,169", "line 5: this looks like a row of totals"),
        ("\ninput_tokens,prompt_tokens,output_tokens\n1,2,3", "line 2: the input may be in .* --input-column"),
        ("a,b\n1,2", "line 1: none of 'a', 'b' is known as the input"),
        ("12,7\n1,2", "line 1: none of '12', '7'"),
        ("isl,osl,num_model_requests\n5,5,1\n90,70,12", "line 3: this row stands for 12 requests"),
        ("isl,osl,count\n5,5,9000", "line 2: this row stands for 9000"),
        ("timestamp,isl,osl\n" + "".join(f"{(1.7e9 + n) * (n != 7)},1,1\n" for n in range(50)), "line 9: .* far from"),
        ("time,isl,osl\n" + "".join(f"{n * 7 % 5},1,1\n" for n in range(50)), "like durations"),
        ('{"isl": 1, "osl": 2}\n{"isl": 1, "osl": 2.5}', "line 2: osl 2.5"),
        ('{"isl": 1, "osl": 2}\n{"isl": 1, "osl": true}', "line 2: osl True"),
        ('{"isl": 1, "osl": 2}\n{"isl": 1,', "line 2: not valid JSON"),
        ('{"prompt": "Hi"}\n{"prompt": "Ho"}', "line 1: none of 'prompt' is known as the output"),
        ("[1, 2]", "item 1: should be a JSON object"),
        ("isl,osl\n", "holds no requests"),
        ("isl,osl\n5,0", "every request has 0 tokens"),
        ("", "not a trace"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_line(read, text, cause):
    with pytest.raises(InvalidRequest, match=cause):
        read(text, "trace", needs_times=True)


def test_unreadable_times_are_ignored_when_no_times_are_needed(read):
    workload = read(PLAIN.replace("1.5", "soon"))
    assert (workload.arrivals_s, workload.outputs.tolist()) == (None, [44, 109, 16])


def turns(names, *contents):
    return [dict(zip(names, turn, strict=True)) for turn in contents]


@pytest.mark.parametrize(
    ("text", "lengths"),
    [
        ('Prompt,Answer\n"a b,\nc",d e', (3, 2)),
        ("question,answer\nsix times seven,42", (3, 1)),
        ('{"instruction": "a b", "input": "c", "output": "d"}', (3, 1)),
        ('{"system_prompt": "a b c", "question": "d", "response": "e"}', (4, 1)),
        ('{"usage": {"input_tokens": 10, "cache_read_input_tokens": 3000, "output_tokens": 2}}', (3010, 2)),
        ('{"prompt": [5, 6, 7], "completion_tokens": 9}', (3, 9)),
        (json.dumps({"messages": turns(("role", "content"), ("user", "a b"), ("assistant", "c d e"))}), (3, 3)),
        (
            json.dumps([{"conversations": turns(("from", "value"), ("human", "a"), ("gpt", "b"), ("human", "c"))}]),
            (2, 1),
        ),
    ],
)
def test_text_is_measured(read, text, lengths):
    assert read(text, "texts").sample == [lengths]


@given(st.integers(501, 5000), st.integers(0, 2**32), st.sampled_from([1, -1]))
def test_the_sample_of_a_long_trace_keeps_its_means_and_correlation(count, seed, direction):
    generator = np.random.default_rng(seed)
    inputs = generator.integers(1, 900, count)
    outputs = 1000 + direction * inputs + generator.integers(0, 200, count)
    rare = Workload("trace", np.where(generator.random(count) < 0.001, 60_000, inputs), outputs)
    assert np.mean(rare.sample, axis=0) == pytest.approx([rare.inputs.mean(), outputs.mean()], rel=0.03 + 150 / count)
    assert max(map(sum, rare.sample)) <= rare.max_request_tokens + 1
    paired = np.corrcoef(np.array(Workload("trace", inputs, outputs).sample).T)[0, 1]
    assert paired == pytest.approx(np.corrcoef(inputs, outputs)[0, 1], abs=0.01)


@pytest.mark.parametrize(
    ("name", "requests", "means"),
    [
        ("AzureLLMInferenceTrace_conv.csv", 19366, (1154.70, 211.13)),
        ("vidur_splitwise_conv.csv", 2000, None),
        ("vidur_arxiv_summarization.csv", 28257, None),
        ("mooncake_conversation.jsonl", 1000, None),
    ],
)
def test_the_published_traces_are_read(name, requests, means):
    if not SHARED.exists():
        pytest.skip("the published traces are not part of the repository")
    workload = read_workload(str(SHARED / "data/traces" / name))
    actual_means = [workload.inputs.mean(), workload.outputs.mean()]
    assert len(workload.inputs) + workload.failed == requests
    assert (workload.rate_rps is None) if "arxiv" in name else 1 < workload.rate_rps < 10
    assert actual_means == pytest.approx(means or actual_means, abs=0.01)
    assert np.mean(workload.sample, axis=0) == pytest.approx(actual_means, rel=0.06)


@pytest.mark.parametrize(
    "form",
    [
        "%d %b %Y %H:%M:%S",
        "%B %d, %Y %I:%M:%S %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S PST %Y",
        "%d/%b/%Y:%H:%M:%S +0100",
        "%b %d, %Y @ %H:%M:%S.000",
        "%Y%m%dT%H%M%SZ",
        "%d-%b-%y %H:%M:%S",
        "%b %d %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M:%S",
        "%d-%m-%Y %H:%M:%S",
        "%Y-%m-%d %I:%M:%S %p",
        "%Y-%m-%d %H:%M:%S +0000 UTC",
    ],
)
def test_times_are_read_as_logs_and_spreadsheets_write_them(read, form):
    offsets_s = [0, 20, 13 * 3600]
    moments = [datetime(2023, 11, 30, 11, 59, 50) + timedelta(seconds=offset_s) for offset_s in offsets_s]
    text = "timestamp,input_tokens,output_tokens\n" + "".join(f'"{moment:{form}}",5,6\n' for moment in moments)
    assert read(text, needs_times=True).arrivals_s.tolist() == offsets_s


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("23-11-16 1:00", "23-11-17 1:00", "a day or a year"),
        ("Dec 31 23:59:59", "Jan  1 00:00:01", "has no year"),
        ("Feb 28 23:59:59", "Mar  1 00:00:01", "has no year"),
        ("Nov 5 01:59:59 EDT 2023", "Nov 5 01:00:01 EST 2023", "zones EDT and EST"),
    ],
)
def test_neither_a_year_nor_a_zone_is_guessed(read, first, second, cause):
    with pytest.raises(InvalidRequest, match=cause):
        read(f"timestamp,input_tokens,output_tokens\n{first},5,6\n{second},5,6", needs_times=True)


def test_javascripts_offsets_keep_their_sign(read):
    times = ["Thu Nov 16 2023 18:15:46 GMT+0100 (Central European Time)", "Thu Nov 16 2023 19:15:50 GMT+0200"]
    assert read("timestamp,input_tokens,output_tokens\n" + ",5,6\n".join([*times, ""])).arrivals_s.tolist() == [0, 4]


BENCHMARK = {
    **{"date": "20260101-120000", "completed": 2, "total_input_tokens": 400, "total_output_tokens": 100},
    **{"input_lens": [100, 300, 7], "output_lens": [40, 60, 0], "start_times": [70.5, 71.0, 72.0]},
    **{"itls": [[0.1], [0.1, 0.2], []], "generated_texts": ["a", "b", ""], "errors": ["", "", "timed out"]},
}


@pytest.mark.parametrize("flags", [{}, {"input": "input_lens"}, {"input": "input_lens", "output": "output_lens"}])
@pytest.mark.parametrize("text", [json.dumps(BENCHMARK), json.dumps(BENCHMARK, indent=2), json.dumps([BENCHMARK])])
def test_a_result_of_vllm_bench_serve_is_a_trace(read, text, flags):
    assert rows(read(text, "result.json", **flags)) == [(0, 100, 40), (0.5, 300, 60)]


def test_lists_of_lengths_are_columns_under_any_name_and_in_appended_results(read):
    assert read(f"{json.dumps(BENCHMARK)}\n" * 2, "r.json").inputs.tolist() == [100, 100, 300, 300]
    assert read('{"a": [100, 300], "b": [4, 6], "c": 1}', "r.json", input="a", output="b").inputs.tolist() == [100, 300]
    with pytest.raises(InvalidRequest, match="not equally long"):
        read(json.dumps(BENCHMARK | {"output_lens": [1]}), "r.json")


def test_a_spreadsheets_serial_dates_are_not_taken_for_seconds(read):
    text = "timestamp,input_tokens,output_tokens\n45246.25,5,6\n45246.75,5,6"
    with pytest.raises(InvalidRequest, match="timestamp:s or timestamp:days"):
        read(text, needs_times=True)
    assert [read(text, time=f"timestamp:{unit}").arrivals_s[1] for unit in ("s", "days")] == [0.5, 43200]
