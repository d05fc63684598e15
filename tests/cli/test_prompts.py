import gzip
import json

import pytest

from xgpt import InvalidRequest
from xgpt.cli.jobs.prompts import PromptFile
from xgpt.files.text import open_text

WANTED = [('Grüße, "world"', 5), ("two", None)]
JSONL = '{"prompt": "Grüße, \\"world\\"", "max_tokens": 5}\n\n{"prompt": "two", "max_tokens": null}'
CSV = 'prompt,max_tokens\n"Grüße, ""world""",5\n,\ntwo,\n'


def read(tmp_path, name, content, encoding=None):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_text(tmp_path / name, encoding) as text:
        file = PromptFile(text)
        first = list(file)
        assert list(map(repr, file)) == list(map(repr, first))
    return first


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.jsonl", JSONL),
        ("a.txt", JSONL),
        ("a.json", JSONL),
        ("a.json", json.dumps([{"prompt": WANTED[0][0], "max_tokens": 5}, "two"], indent=1)),
        ("a.csv", CSV),
        ("unnamed", CSV),
        ("unnamed", json.dumps([{"prompt": WANTED[0][0], "max_tokens": 5}, "two"])),
        ("a.csv", "sep=,\n" + CSV),
        ("a.CSV", 'My prompts\n\n Max Tokens ;Prompt;note\n5;"Grüße, ""world""";x\n;two\n'),
        ("a.tsv", 'prompt\tmax_tokens\nGrüße, "world"\t5\ntwo'),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, name, text, newline, encoding):
    lines = read(tmp_path, name, text.replace("\n", newline).encode(encoding))
    assert [(line.request.prompt, line.request.max_tokens) for line in lines] == WANTED


@pytest.mark.parametrize(
    ("name", "content", "encoding"),
    [
        ("a.csv", CSV.encode("cp1252"), "cp1252"),
        ("a.csv", CSV.encode("utf-8-sig"), "cp1252"),
        ("a.csv.gz", gzip.compress(CSV.encode("utf-16"), mtime=0), None),
    ],
    ids=["named", "byte order mark", "gzip"],
)
def test_a_file_may_be_compressed_or_in_a_named_encoding(tmp_path, name, content, encoding):
    assert [
        (line.request.prompt, line.request.max_tokens) for line in read(tmp_path, name, content, encoding)
    ] == WANTED


def test_a_decimal_comma_is_read_as_a_decimal_point(tmp_path):
    assert read(tmp_path, "a.csv", "prompt;temperature\nx;0,7")[0].request.temperature == 0.7


def test_text_stays_text(tmp_path):
    texts = ["prompt, please", "{not json}", "[1, 2]", "  indented, ", "a\u2028b"]
    assert [line.request.prompt for line in read(tmp_path, "a.txt", "\n".join(texts) + "\n \n")] == texts


@pytest.mark.parametrize("row", [";1.000", ";1,200", ",1.200"])
def test_an_ambiguous_number_is_not_guessed(tmp_path, row):
    [line] = read(tmp_path, "a.csv", f"prompt{row[0]}max_tokens\nx{row}")
    assert "only digits" in str(line.request)


@pytest.mark.parametrize("row", [',"1,200"', "\t1,200", ";1\u202f200", ";1'200", ";1200,0", ",1200.0"])
def test_a_number_that_the_file_makes_certain_is_read(tmp_path, row):
    assert read(tmp_path, "a.csv", f"prompt{row[0]}max_tokens\nx{row}")[0].request.max_tokens == 1200


def test_the_users_own_keys_and_columns_are_kept(tmp_path):
    own = dict.fromkeys(["split", "prompt_id", "step", "speed", "topic", "num_tokens", "tool"], "é")
    [line] = read(tmp_path, "a.jsonl", json.dumps({"prompt": "x", "index": 7, "input_index": None} | own))
    assert (line.request.prompt, line.own_fields) == ("x", {"input_input_index": 7, "input_index": None} | own)
    [line] = read(tmp_path, "a.csv", "split,prompt,text,max_token\ndev,x,,5")
    assert (line.request.max_tokens, line.own_fields) == (None, {"split": "dev", "input_text": ""})
    [line] = read(tmp_path, "a.csv", "Question ID,prompt,note,note\n1,x,a,b")
    assert line.own_fields == {"Question ID": "1", "note": "a", "note_": "b"}
    [line] = read(tmp_path, "a.csv", "split,prompt\ndev,")
    assert ("one of prompt and messages" in str(line.request), line.own_fields) == (True, {"split": "dev"})


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        *(
            (key, "is it max_tokens?")
            for key in ("max_token", "maxTokens", "max-tokens", "max_new_token", "max_length")
        ),
        *((key, "is it temperature?") for key in ("temprature", "temp", "Temperature")),
        ("stops", "is it stop?"),
        ("topP", "is it top_p?"),
        ("typical_p", "does not support"),
        ("bad_words", "does not support"),
        ("min_new_tokens", "is it min_tokens?"),
        ("n", "does not support"),
    ],
)
def test_a_near_miss_of_an_option_is_refused(tmp_path, key, hint):
    [line] = read(tmp_path, "a.jsonl", json.dumps({"prompt": "x", key: 1, "split": "dev"}))
    assert line.own_fields == {"split": "dev"}
    assert f"unknown field '{key}'; " in str(line.request) and hint in str(line.request)


def test_csv_cells_hold_lines_lists_and_ids(tmp_path):
    [line] = read(tmp_path, "a.csv", 'id,prompt,stop,ignore_eos\n007,"a\nb","[""x"", ""y""]",TRUE')
    assert (line.id, line.request.prompt, line.request.stop, line.request.ignore_eos) == (
        "007",
        "a\nb",
        ["x", "y"],
        True,
    )


@pytest.mark.parametrize(
    ("name", "bad", "cause"),
    [
        ("a.jsonl", b'{"prompt": "x"', "not valid JSON"),
        ("a.jsonl", b"[" * 100_000, "not valid JSON"),
        ("a.jsonl", b'{"prompt": "x", "id": NaN}', "NaN"),
        ("a.jsonl", b'{"prompt": "x", "id": 1e999}', "1e999"),
        ("a.jsonl", b'{"prompt": "x", "id": %s}' % (b"[" * 64 + b"]" * 64), "deeper than 64 levels"),
        ("a.jsonl", b"17", "should be an object"),
        ("a.jsonl", b'{"text": "x"}', "unknown field 'text'"),
        ("a.jsonl", b'{"max_tokens": 3}', "one of prompt and messages"),
        ("a.jsonl", b'{"messages": [{"role": "user"}]}', "content is missing"),
        ("a.txt", "café".encode("cp1252"), "0xe9 is not UTF-8; save the file as UTF-8, or name its encoding"),
        ("a.csv", b"one, two", "2 cells under 1 columns"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_a_bad_line_is_named_and_the_others_are_read(tmp_path, name, bad, cause):
    good = b'{"prompt": "x"}' if name.endswith("jsonl") else b"prompt"
    *_, wrong, last = read(tmp_path, name, b"\n".join([good, b"", bad, good]))
    assert (wrong.where, cause in str(wrong.request)) == ("line 3", True)
    assert last.request.prompt


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", "question\nx", "no header"),
        ("a.csv", "prompt,Prompt\nx,y", "two columns"),
        ("a.csv", 'prompt\nx\n"open\nmore', "line 3 is not valid CSV"),
        ("a.xlsx", b"PK\x03\x04\x14\0\0", "not a text file"),
        ("a.txt.gz", gzip.compress(b"x" * 99, mtime=0)[:-9], "unfinished gzip"),
        ("a.txt", "x" * 2000, "line 1 is longer than"),
        ("a.txt", "ab".encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused(tmp_path, monkeypatch, name, content, cause):
    monkeypatch.setattr("xgpt.files.text.MAX_LINE_CHARACTERS", 1000)
    with pytest.raises(InvalidRequest, match=cause):
        read(tmp_path, name, content)
