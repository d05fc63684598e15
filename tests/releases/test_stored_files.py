"""What users stored with a release opens whole in every later one."""

import json
import shutil
from pathlib import Path

import pytest

from tests.releases.opening import READERS, contents, stored_files
from tests.support import assert_matches

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/opened.json"))
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def assert_holds(now, released, where):
    """A later version may read more fields from a file, but none may be lost or changed."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in now, f"{where}.{key} is lost"
            assert_holds(now[key], value, f"{where}.{key}")
    elif isinstance(released, list):
        for place, (one, other) in enumerate(zip(now, released, strict=True)):
            assert_holds(one, other, f"{where}[{place}]")
    else:
        assert now == released, where


def test_the_first_release_has_a_file_of_every_kind():
    files = stored_files(Path(__file__).with_name("36bc759"))
    assert {path.stem.partition("-")[0] for path in files} == READERS.keys()


@every_release
def test_each_file_reads_as_it_did_in_its_release(release):
    released = json.loads((release / "opened.json").read_text())
    assert_holds({path.name: json.loads(contents(path)) for path in stored_files(release)}, released, release.name)


@every_release
def test_the_schedules_simulate_on_the_profile(release, checkpoint, cli):
    for schedule in release.glob("schedule*"):
        stored = ["--schedule", schedule, "--profile", release / "profile.json"]
        status, output, errors = cli("simulate", checkpoint, *stored, "--workload", "fixed:8,8", "--json")
        assert status == 0, errors
        assert_holds(json.loads(output)["schedule"], json.loads(schedule.read_text()), schedule.name)


@every_release
def test_the_settings_plan_with_their_sheet_and_distribution(release, cli):
    status, output, errors = cli("plan", "--config", release / "settings-plan.toml", "--json")
    assert status == 0, errors
    plan = json.loads(output)
    assert (plan["workload"]["name"], plan["schedule"]["decode_batch"]) == ("distribution.toml", 4)


@every_release
def test_an_interrupted_job_resumes_and_its_receipt_still_guards_the_input(release, llama, checkpoint, tmp_path, cli):
    for path in release.glob("job-*"):
        shutil.copy(path, tmp_path)
    prompts, results = tmp_path / "job-input.jsonl", tmp_path / "job-output.jsonl"
    model = shutil.copytree(checkpoint, tmp_path / "tiny")
    stored = ["--profile", release / "profile.json", "--schedule", release / "schedule-rra.json"]
    resume = ["run", model, "--input", prompts, "--output", results, "--resume", *stored]
    lines, kept = prompts.read_text(), results.read_text()

    prompts.write_text(lines.replace('"seed": 1', '"seed": 2'))
    status, _, errors = cli(*resume)
    assert (status, "line 2 of the input is not the request" in errors) == (2, True)

    prompts.write_text(lines)
    assert cli(*resume)[0] == 0
    assert results.read_text().startswith(kept)
    answers = list(map(json.loads, results.read_text().splitlines()))
    assert (kept.count("\n"), [answer["index"] for answer in answers]) == (3, [0, 1, 2, 3, 4])
    assert_matches(llama, [6], answers[-1]["token_ids"])
