"""`xgpt run` with tools, with structured output and with OpenAI's Batch files."""

import json

import pytest
from openai.types.chat import ChatCompletion
from openai.types.responses import Response

from tests.cli.test_commands import HI, write_lines
from tests.serving.chats import CLOCK, called
from tests.support import fetch, write_schedule

CHAT = {"model": "gpt-x", "messages": HI, "max_tokens": 9, "n": 2, "seed": 3, "logprobs": True}
CALLING = {"messages": HI, "tools": [CLOCK], "tool_choice": "required", "parallel_tool_calls": False}


@pytest.fixture
def run(cli, checkpoint, tmp_path):
    def run(source, *flags):
        schedule = write_schedule(tmp_path)
        status, _, errors = cli(
            "run", checkpoint, "--input", source, "--output", tmp_path / "out", "--schedule", schedule, *flags
        )
        return status, [json.loads(line) for line in (tmp_path / "out").read_text().splitlines()], errors

    return run


def batch_line(custom_id, url, body):
    return {"custom_id": custom_id, "method": "POST", "url": url, "body": body}


def test_lines_and_cells_may_have_tools_and_formats(run, tmp_path):
    _, [result], _ = run(write_lines(tmp_path / "in.jsonl", [CALLING]))
    assert (called(result["tool_calls"]), result["finish_reason"], result["text"]) == ([("get", {})], "tool_calls", "")
    (tmp_path / "in.csv").write_text(
        'prompt,structured_outputs,parallel_tool_calls\nHi,"{""choice"": [""ok""]}",FALSE\n'
    )
    assert run(tmp_path / "in.csv")[1][0]["text"] == "ok"


def test_a_batch_file_gets_batch_output_with_the_servers_answers_and_resumes(run, tmp_path, url):
    lines = [
        "{broken",
        batch_line("chat", "/v1/chat/completions", CHAT | {"stream": True}),
        batch_line(
            "text",
            "/v1/completions",
            {"prompt": ["a", "b"], "max_tokens": 2, "echo": True, "logprobs": 0, "ignore_eos": True},
        ),
        batch_line("embedding", "/v1/embeddings", {"input": "a"}),
        batch_line("long", "/v1/completions", {"prompt": "a" * 5000}),
        {"prompt": "Hi"},
        batch_line("call", "/v1/chat/completions", CALLING),
        batch_line("response", "/v1/responses", {"input": "Hi", "max_output_tokens": 4}),
    ]
    source = write_lines(tmp_path / "in.txt", lines[1:2]).rename(tmp_path / "first.txt")
    assert run(source)[1][0]["custom_id"] == "chat"  # the format does not depend on the suffix
    source = write_lines(tmp_path / "in.jsonl", lines)
    status, results, _ = run(source)
    assert [result["custom_id"] for result in results] == [
        None,
        "chat",
        "text",
        "embedding",
        "long",
        None,
        "call",
        "response",
    ]
    assert (status, [result["response"]["status_code"] for result in results]) == (
        1,
        [400, 200, 200, 400, 400, 400, 200, 200],
    )
    assert results[4]["error"]["code"] == "context_length_exceeded" and results[1]["error"] is None
    assert "line 4: url: should be one of" in results[3]["error"]["message"]
    bodies = {result["custom_id"]: result["response"]["body"] for result in results}
    served = fetch(url + "/v1/chat/completions", CHAT | {"model": "tiny"})[2]
    assert bodies["chat"]["choices"] == served["choices"]
    assert ChatCompletion.model_validate(bodies["call"]).choices[0].message.tool_calls[0].function.name == "get"
    assert [choice["text"][0] for choice in bodies["text"]["choices"]] == ["a", "b"]
    Response.model_validate(bodies["response"])

    written = (tmp_path / "out").read_text().splitlines(keepends=True)
    (tmp_path / "out").write_text("".join(written[:3]) + written[3][:30])
    _, resumed, errors = run(source, "--resume")
    assert "3 of 8 results are already there, 1 of them errors" in errors
    assert resumed[:3] == results[:3] and [one["id"] for one in resumed] == [one["id"] for one in results]
    assert "is not the request of result 1" in run(write_lines(source, [lines[0], *lines[2:], lines[1]]), "--resume")[2]
