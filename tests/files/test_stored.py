import os

import pytest

from tests.support import make_schedule
from xgpt import InvalidRequest
from xgpt.core.schedule import Schedule
from xgpt.files.cache import cache_path, read_cached, write_cached
from xgpt.files.stored import check_outputs, read_json, read_stored, write_json


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_stored_schedule_opens_whole(tmp_path, encoding):
    schedule = make_schedule((3, 1), encode_tokens=99, model="shape")
    (tmp_path / "s.json").write_text(schedule.model_dump_json(), encoding)
    assert read_stored(Schedule, tmp_path / "s.json") == schedule


@pytest.mark.parametrize(
    ("text", "cause"),
    [('{"format": 2}', "newer xgpt"), ("{", "not valid JSON"), ("[]", "object"), ("{}", "stages is missing")],
)
def test_a_bad_stored_file_is_explained(tmp_path, text, cause):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(InvalidRequest, match=cause):
        read_stored(Schedule, tmp_path / "s.json")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_json(tmp_path / "a.json", {"old": 1})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InvalidRequest, match="No space"):
        write_json(tmp_path / "a.json", {"new": 2})
    assert [read_json(path) for path in tmp_path.iterdir()] == [{"old": 1}]


def test_an_output_may_not_be_an_input_or_another_output(tmp_path):
    (tmp_path / "in").touch()
    (tmp_path / "link").symlink_to("in")
    for outputs in ([tmp_path / "link"], [tmp_path / "new", tmp_path / "new"]):
        with pytest.raises(InvalidRequest, match="already uses"):
            check_outputs(outputs, [tmp_path / "in"])


def test_a_damaged_or_unwritable_cache_is_only_a_miss(tmp_path, monkeypatch):
    monkeypatch.setenv("XGPT_CACHE", str(tmp_path))
    path = cache_path("schedule", "key")
    write_cached(make_schedule(), path)
    assert read_cached(Schedule, path) == make_schedule()
    path.write_text("{")
    assert read_cached(Schedule, path) is None
    write_cached(make_schedule(), path / "below a file")
    assert path.read_text() == "{"
