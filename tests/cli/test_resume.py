"""Tests resuming an interrupted `xgpt run`, and the protection of its files."""

import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.support import command, sabotage, wait_for
from xgpt.cli.jobs.results import ResultWriter

ONE = ("--devices", "cpu:1", "--policy", "rra", "--decode-batch", 1)
LINES = [
    {"id": f"é{i}", "prompt": [i + 1] * (1 + 2 * (i == 5)), "max_tokens": 3, "seed": i, "temperature": 1}
    for i in range(9)
]
STUCK = """
forward = StageRunner.forward
StageRunner.forward = lambda self, step, at: time.sleep(400) if step.tokens == [6] * 3 else forward(self, step, at)
"""


def save(path, lines):
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))


def results(path):
    return [(one["index"], one["id"], one.get("token_ids")) for one in map(json.loads, path.read_text().splitlines())]


@pytest.fixture(scope="module")
def killed(checkpoint, tmp_path_factory):
    """Returns the folder of a job that was killed after five results."""
    folder = tmp_path_factory.mktemp("killed")
    save(folder / "in.jsonl", LINES)
    files = ["--input", folder / "in.jsonl", "--output", output := folder / "out"]
    with command("run", checkpoint, *files, *ONE, "--resume", **sabotage(folder, STUCK)) as run:
        wait_for(lambda: output.exists() and output.read_text().count("\n") == 5)
        os.kill(run.pid, signal.SIGKILL)
    return folder


@pytest.fixture
def resume(killed, checkpoint, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(killed, tmp_path / "job"))
    return lambda *flags, model=checkpoint: cli("run", model, "--input", "in.jsonl", "--output", "out", *ONE, *flags)


def test_a_resumed_job_has_each_result_once(resume, tmp_path):
    output, stats = tmp_path / "job/out", tmp_path / "stats"
    output.write_bytes((kept := output.read_bytes()) + '{"index": 5, "id": "é'.encode()[:-1])
    save(tmp_path / "job/in.jsonl", [*LINES, {"id": "new", "prompt": [999]}])
    assert resume("--resume", "--stats", stats)[0] == 1
    assert (output.read_bytes().startswith(kept), json.loads(stats.read_text())["completed"]) == (True, 4)
    assert not (tmp_path / "job/out.resume").exists()
    resumed = output.read_bytes(), results(output)
    status, _, errors = resume("--resume")
    assert (status, "starting" in errors, output.read_bytes()) == (1, False, resumed[0])
    resume()
    assert results(output) == resumed[1]
    assert [entry[:2] for entry in resumed[1]] == list(enumerate([*(line["id"] for line in LINES), "new"]))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (LINES[1:], "line 1 of the input is not the request of result 0"),
        ([*LINES[:4], LINES[4] | {"max_tokens": 4}], "line 5 of the input"),
        ([*LINES[:4], LINES[4] | {"id": 4}], "line 5 of the input"),
        (LINES[:3], "has 5 results for 3 requests"),
        (LINES, "was begun with the model"),
    ],
)
def test_another_job_is_not_resumed(resume, killed, checkpoint, tmp_path, lines, cause):
    save(tmp_path / "job/in.jsonl", lines)
    model = shutil.copytree(checkpoint, tmp_path / "other") if lines == LINES else checkpoint
    status, _, errors = resume("--resume", model=model)
    assert (status, cause in errors) == (2, True)
    assert all((tmp_path / "job" / name).read_bytes() == (killed / name).read_bytes() for name in ("out", "out.resume"))


def test_wherever_the_output_was_cut_its_whole_lines_are_kept(killed, tmp_path):
    whole, path = (killed / "out").read_bytes(), tmp_path / "out"
    for size in range(0, len(whole), 3):
        path.write_bytes(whole[:size] + b"\0" * (size % 2 * 50))
        with ExitStack() as cleanup:
            found = ResultWriter(path, cleanup)
            found.recover()
            found.begin("model", [])
        assert (len(found.ids), path.read_bytes()) == (
            whole[:size].count(b"\n"),
            whole[: whole.rfind(b"\n", 0, size) + 1],
        )


def test_two_jobs_cannot_share_an_output(resume):
    with open("out") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        status, _, errors = resume()
        assert (status, "another job" in errors, len(held.readlines())) == (2, True, 5)


@pytest.mark.parametrize("flags", [["--input", "-", "--output", "in"], ["--input", "in"], ["--input", "-"]])
def test_the_input_is_not_written_to_through_a_redirection(checkpoint, tmp_path, flags):
    (tmp_path / "in").write_text("Hi\n")
    with (tmp_path / "in").open() as source, (tmp_path / "in").open("a") as target:
        arguments = [sys.executable, "-m", "xgpt", "run", checkpoint, *flags]
        status = subprocess.run(arguments, stdin=source, stdout=target, cwd=tmp_path).returncode
    assert (status, (tmp_path / "in").read_text()) == (2, "Hi\n")
