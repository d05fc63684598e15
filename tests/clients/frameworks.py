"""Uses a server through one framework, as its own documentation would: python frameworks.py NAME URL."""

import asyncio
import json
import os
import sys
from typing import Literal

os.environ |= {
    "OPENAI_BASE_URL": sys.argv[2] + "/v1",
    "OPENAI_API_KEY": "unused",
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
    "LANGSMITH_TRACING": "false",
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
    "DO_NOT_TRACK": "1",
}

from pydantic import BaseModel

MODEL = "smol"
ABOUT_ADA = [{"role": "user", "content": "Ada is 36 years old. Extract the person."}]
ASKING = "What is the weather in Paris?"


class Person(BaseModel):
    """A person."""

    name: str
    age: int


def get_weather(city: Literal["Paris", "Oslo"]) -> str:
    """Returns the weather in a city."""
    asked.append(city)
    return "It is sunny."


asked = []


def langchain():
    from langchain_core.messages import HumanMessage
    from langchain_core.tools import tool
    from langchain_openai import ChatOpenAI

    for use_responses_api in (False, True):
        model = ChatOpenAI(model=MODEL, temperature=0, max_tokens=200, use_responses_api=use_responses_api)
        for method in ("json_schema", "function_calling"):
            assert isinstance(model.with_structured_output(Person, method=method).invoke(ABOUT_ADA), Person)
        weather = tool(get_weather)
        calling = model.bind_tools([weather], tool_choice="any", parallel_tool_calls=False)
        answer = calling.invoke(ASKING)
        first, *others = calling.stream(ASKING)
        assert sum(others, first).tool_calls[0]["args"] == answer.tool_calls[0]["args"]
        assert model.bind_tools([weather]).invoke([HumanMessage(ASKING), answer, weather.invoke(answer.tool_calls[0])])
    assert len(asked) == 2


def instructor():
    import instructor
    import openai

    options = {"model": MODEL, "response_model": Person, "temperature": 0, "max_retries": 0}
    for mode in (instructor.Mode.TOOLS, instructor.Mode.JSON_SCHEMA):
        client = instructor.from_openai(openai.OpenAI(), mode=mode)
        person = client.create(messages=list(ABOUT_ADA), max_tokens=200, **options)
        assert isinstance(person, Person)
    *_, last = instructor.from_openai(openai.OpenAI()).create_partial(
        messages=list(ABOUT_ADA), max_tokens=200, **options
    )
    assert isinstance(last.age, int)


def agents():
    from agents import Agent, ModelSettings, Runner, function_tool, set_default_openai_api

    async def streamed(agent):
        result = Runner.run_streamed(agent, ASKING)
        assert [event async for event in result.stream_events()]
        return result

    settings = ModelSettings(tool_choice="required", parallel_tool_calls=False, temperature=0, max_tokens=100)
    agent = Agent(name="Forecaster", model=MODEL, tools=[function_tool(get_weather)], model_settings=settings)
    loop = asyncio.Runner()  # the framework keeps its connections
    for api in ("responses", "chat_completions"):
        set_default_openai_api(api)
        # The first turn must call the tool. The framework then lifts that, and the model answers.
        for run in (lambda: Runner.run(agent, ASKING), lambda: streamed(agent)):
            asked.clear()
            assert loop.run(run()).final_output and asked
        extractor = Agent(
            name="Extractor", model=MODEL, output_type=Person, model_settings=ModelSettings(temperature=0)
        )
        assert isinstance(loop.run(Runner.run(extractor, ABOUT_ADA)).final_output, Person)


def litellm():
    import litellm

    litellm.telemetry = False
    parameters = {"type": "object", "properties": {"city": {"enum": ["Paris", "Oslo"]}}, "required": ["city"]}
    tools = [{"type": "function", "function": {"name": "get_weather", "parameters": parameters}}]
    calling = {"tools": tools, "tool_choice": {"type": "function", "function": {"name": "get_weather"}}}
    question = [{"role": "user", "content": ASKING}]
    for provider, path in (("openai", "/v1"), ("hosted_vllm", "/v1"), ("anthropic", "")):
        options = {
            "model": f"{provider}/{MODEL}",
            "api_base": sys.argv[2] + path,
            "api_key": "unused",
            "max_tokens": 100,
            "temperature": 0,
        }
        answer = litellm.completion(messages=question, **calling, **options).choices[0].message
        assert json.loads(answer.tool_calls[0].function.arguments)["city"] in ("Paris", "Oslo")
        chunks = list(litellm.completion(messages=question, stream=True, **calling, **options))
        streamed = litellm.stream_chunk_builder(chunks).choices[0].message
        assert json.loads(streamed.tool_calls[0].function.arguments) == json.loads(
            answer.tool_calls[0].function.arguments
        )
        result = {"role": "tool", "tool_call_id": answer.tool_calls[0].id, "content": "It is sunny."}
        assert litellm.completion(messages=[*question, answer, result], tools=tools, **options).choices
        Person.model_validate_json(
            litellm.completion(messages=ABOUT_ADA, response_format=Person, **options).choices[0].message.content
        )


if __name__ == "__main__":
    globals()[sys.argv[1]]()
