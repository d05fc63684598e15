"""A program that was written against a release finds all its names in every later one."""

import json
from pathlib import Path

import pytest

import xgpt
from tests.releases import surface
from tests.support import write_schedule

RELEASES = [json.loads(path.read_text()) for path in Path(__file__).parent.glob("*/names.json")]


def assert_kept(section, lines):
    released = {line for release in RELEASES for line in release[section]}
    assert released
    assert sorted(released - set(lines)) == []


@pytest.fixture(scope="module")
def server(checkpoint, tmp_path_factory):
    """A server of its own, since `apply` changes the schedule's number."""
    schedule = write_schedule(tmp_path_factory.mktemp("schedule"), (2, 2))
    with xgpt.start(checkpoint, schedule=schedule, http="127.0.0.1:0", served_model_name="tiny") as client:
        yield client


def test_the_flags_of_commands_and_scripts_are_kept():
    assert_kept("flags", surface.flags())


def test_the_python_names_are_kept():
    assert_kept("python", surface.python_names())


def test_the_messages_of_clients_are_kept():
    assert_kept("messages", surface.messages())


def test_the_json_fields_of_commands_are_kept(server, checkpoint, tmp_path, cli):
    def run(*arguments):
        return cli(*arguments)[1]

    assert_kept("commands", surface.command_fields(run, checkpoint, server.endpoint, tmp_path))


def test_the_json_fields_of_the_load_generator_are_kept(server, capfd):
    def capture(function):
        function()
        return capfd.readouterr().out

    assert_kept("loadgen", surface.load_generator_fields(server.endpoint, capture))


def test_the_http_fields_and_the_metrics_are_kept(server):
    url = server.status()["http"]
    assert_kept("http", surface.http_fields(url))
    assert_kept("metrics", surface.metrics(url))
