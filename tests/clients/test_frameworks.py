"""Real clients and agent frameworks, unchanged, against a trained model whose chat template knows no tools."""

import subprocess

import anthropic
import openai
import pydantic
import pytest

import xgpt
from tests.support import ROOT, write_schedule

FRAMEWORKS_PYTHON = ROOT / ".venv/frameworks/bin/python"


class Weather(pydantic.BaseModel):
    """Returns the weather in a city."""

    city: str


@pytest.fixture(scope="module")
def base(real_model, tmp_path_factory):
    schedule = write_schedule(tmp_path_factory.mktemp("frameworks"), (30,), draft_tokens=8)
    with xgpt.start(real_model, schedule=schedule, port=0, served_model_name="smol") as client:
        yield client.status()["http"]


def test_the_makers_own_packages_get_a_sensible_call(base):
    options = {
        "model": "smol",
        "max_tokens": 60,
        "messages": [{"role": "user", "content": "What is the weather in Paris?"}],
    }
    with openai.OpenAI(base_url=base + "/v1", api_key="unused") as api:
        tools = [openai.pydantic_function_tool(Weather)]
        answer = api.chat.completions.parse(
            tools=tools, tool_choice="required", parallel_tool_calls=False, temperature=0, **options
        )
    assert answer.choices[0].message.tool_calls[0].function.parsed_arguments == Weather(city="Paris")
    with anthropic.Anthropic(base_url=base, api_key="unused") as api:
        tools = [{"name": "weather", "input_schema": Weather.model_json_schema()}]
        answer = api.messages.create(
            tools=tools, tool_choice={"type": "tool", "name": "weather"}, extra_body={"temperature": 0}, **options
        )
    assert answer.content[0].input == {"city": "Paris"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["langchain", "instructor", "agents", "litellm"])
def test_a_framework_works(base, name):
    if not FRAMEWORKS_PYTHON.exists():
        pytest.skip("the frameworks are not installed; make test-all installs them")
    command = [FRAMEWORKS_PYTHON, "-P", ROOT / "tests/clients/frameworks.py", name, base]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
