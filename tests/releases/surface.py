"""Lists the names that users' programs rely on: flags, JSON fields, metrics, messages and Python names.

Each name is one line of text. A release stores its lines, and every later version must still produce all of them.
"""

import argparse
import inspect
import json
import runpy
import sys
from contextlib import suppress
from typing import get_args
from unittest import mock

from prometheus_client.parser import text_string_to_metric_families

import xgpt
from tests.support import ROOT, events_of, fetch
from xgpt.cli.main import main
from xgpt.core.request import Request
from xgpt.core.settings import Settings
from xgpt.transport.client_messages import ToClient, ToServer

SCRIPTS = "benchmark calibrate chaos demo demo_model loadgen overheads paper race shift soak validate".split()  # noqa: SIM905


class ParserBuilt(Exception):
    """Stops a program at the moment when it would parse its arguments."""


def parser_of(program):
    def stop(parser, *arguments):
        raise ParserBuilt(parser)

    with mock.patch.object(argparse.ArgumentParser, "parse_args", stop):
        try:
            program()
        except ParserBuilt as built:
            return built.args[0]
    raise AssertionError("the program parsed no arguments")


def arguments_of(parser, command):
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield f"{command} {name}"
                yield from arguments_of(subparser, f"{command} {name}")
            continue
        for name in action.option_strings or [f"argument {positionals.index(action) + 1}"]:
            yield f"{command} {name}" if action.nargs == 0 else f"{command} {name} VALUE"
            yield from (f"{command} {name} {choice}" for choice in action.choices or () if isinstance(choice, str))


def flags():
    yield from arguments_of(parser_of(main), "xgpt")
    with mock.patch.object(sys, "path", [str(ROOT / "tools"), *sys.path]):
        for name in SCRIPTS:
            script = f"tools/{name}.py"
            parser = parser_of(lambda script=script: runpy.run_path(str(ROOT / script), run_name="__main__"))
            yield from arguments_of(parser, script)


def parameters_of(function, name):
    """A positional parameter's line holds its place, so that nothing can be inserted before it."""
    yield f"async {name}" if inspect.iscoroutinefunction(function) else name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        bare = parameter.replace(annotation=parameter.empty)
        is_positional = parameter.kind == parameter.POSITIONAL_OR_KEYWORD
        yield f"{name} parameter {place}: {bare}" if is_positional else f"{name} keyword {bare}"


def python_names():
    for name in xgpt.__all__:
        value = getattr(xgpt, name)
        yield f"xgpt.{name}"
        if inspect.isclass(value) and issubclass(value, xgpt.Error):
            yield from (f"xgpt.{name} is a {base.__name__}" for base in value.__mro__[1:-2])
            yield from (f"xgpt.{name}.{attribute}" for attribute in vars(value("")))
            yield f"xgpt.{name} exits with {value.exit_status}"
    yield from parameters_of(xgpt.start, "xgpt.start")
    for kind in (xgpt.Client, xgpt.AsyncClient):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if name.startswith("__") or not name.startswith("_"):
                yield from parameters_of(method, f"xgpt.{kind.__name__}.{name}")
    yield from (f"xgpt.Completion.{name}" for name in xgpt.Completion.model_fields)
    for title, kind in (("option", Request), ("setting", Settings)):
        for name, field in kind.model_fields.items():
            yield f"{title} {name}" if field.is_required() else f"{title} {name} = {field.default!r}"


def messages():
    """A released client talks to a later server, so these names are on the wire."""
    for kind in get_args(ToServer | ToClient):
        yield kind.__name__
        yield from (f"{kind.__name__}.{name}" for name in kind.model_fields)


def fields_of(value, path):
    """The path of every field. Keys that are data, such as sizes and tokens, are left out."""
    if isinstance(value, list):
        for entry in value:
            yield from fields_of(entry, f"{path}[]")
    elif isinstance(value, dict) and not path.endswith(("top_logprobs[]", "environment", "versions")):
        for key, entry in value.items():
            inner = f"{path}.{'N' if key.isdecimal() else key}"
            yield inner
            yield from fields_of(entry, inner)


def command_fields(run, checkpoint, endpoint, folder):
    """`run` takes the arguments of xgpt, and returns its standard output."""
    schedule, profile, running = folder / "schedule.json", folder / "profile.json", folder / "running.json"
    outputs = {"profile": run("profile", checkpoint, "--devices", "cpu:1", "--output", profile, "--json")}
    planning = [checkpoint, "--profile", profile, "--workload", "fixed:8,8", "--decode-batch", 2]
    outputs["plan"] = run("plan", *planning, "--output", schedule, "--json")
    outputs["simulate"] = run("simulate", *planning[:-2], "--schedule", schedule, "--json")
    outputs["status"] = run("status", "--endpoint", endpoint, "--json")
    running.write_text(json.dumps(json.loads(outputs["status"])["schedule"]))
    outputs["apply"] = run("apply", running, "--endpoint", endpoint, "--json")
    outputs["doctor"] = run("doctor", "--devices", "cpu", "--json")

    prompts, results, stats = folder / "prompts.jsonl", folder / "results.jsonl", folder / "stats.json"
    prompts.write_text('{"prompt": "Hi", "max_tokens": 2, "logprobs": 1, "id": 1}\n{"prompt": ""}')
    run("run", *planning, "--input", prompts, "--output", results, "--stats", stats)
    outputs["run --output"] = f"[{','.join(results.read_text().splitlines())}]"
    outputs["run --stats"] = stats.read_text()
    for command, text in outputs.items():
        yield from fields_of(json.loads(text), f"xgpt {command} ")


def load_generator_fields(endpoint, capture):
    """`capture` runs a function, and returns what it printed."""
    script = str(ROOT / "tools/loadgen.py")
    arguments = [script, "--endpoint", endpoint, "--workload", "fixed:4,4", "--requests", "2", "--json"]

    def generate_load():
        with mock.patch.multiple(sys, argv=arguments, path=[str(ROOT / "tools"), *sys.path]), suppress(SystemExit):
            runpy.run_path(script, run_name="__main__")

    yield from fields_of(json.loads(capture(generate_load)), "tools/loadgen.py ")


def http_fields(url):
    options = {"max_tokens": 2, "ignore_eos": True, "return_token_ids": True}
    streaming = {"stream": True, "stream_options": {"include_usage": True}}
    bodies = {
        "/v1/completions": options | {"prompt": "Hi", "logprobs": 1},
        "/v1/chat/completions": options | {"messages": [{"role": "user", "content": "Hi"}], "logprobs": True},
    }
    for route, body in bodies.items():
        yield from fields_of(fetch(url + route, body)[2], f"POST {route} ")
        yield from fields_of(events_of(fetch(url + route, body | streaming)[2]), f"POST {route} stream")
        yield from fields_of(fetch(url + route, {})[2], f"POST {route} ")
    for route in ("/health", "/v1/models", "/v1/models/tiny"):
        yield from fields_of(fetch(url + route)[2], f"GET {route} ")


def metrics(url):
    """The server must have answered a request, since some metrics have no sample before."""
    for family in text_string_to_metric_families(fetch(url + "/metrics")[2]):
        yield f"{family.name} {family.type}"
        for sample in family.samples:
            yield from (f"{sample.name} {label}" for label in sample.labels)
            for label in sample.labels.keys() & {"finished_reason", "phase", "source"}:
                yield f"{sample.name} {label}={sample.labels[label]}"
