import argparse

import pytest

from tests.support import ROOT
from xgpt import InvalidRequest
from xgpt.cli.flags import settings_from
from xgpt.files.config import read_config


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flag_overrides_the_file_and_paths_are_relative_to_its_folder(tmp_path, encoding):
    (tmp_path / "model").mkdir()
    text = (
        'format = 1\r\nmodel = "model"\nworkload = "S"\nlatency = 5\nmax-wait = "1min"\nkey = "a.key"\npolicy = "rra"'
    )
    (tmp_path / "x.toml").write_text(text + '\ndraft = "model"', encoding)
    flags = dict.fromkeys(["model", "draft", "workload", "max_wait", "key"])
    found = settings_from(argparse.Namespace(config=tmp_path / "x.toml", latency="2", **flags))
    assert (found.model, found.workload, found.key) == (str(tmp_path / "model"), "S", tmp_path / "a.key")
    assert (found.latency, found.max_wait, found.draft) == (2, 60, found.model)
    assert found.policy is None, "this command has no such flag"


def test_no_path_falls_back_on_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    (tmp_path / "x.toml").write_text('model = "tests"\nendpoint = "ipc://s"')
    assert read_config(tmp_path / "x.toml") == {"model": str(tmp_path / "tests"), "endpoint": str(tmp_path / "s")}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("latncy = 5", "unknown key 'latncy'; is it latency"),
        ("[server]\nlatency = 5", "unknown key 'server'"),
        ('latency = "soon"', "latency: 'soon' is not"),
        ("latency = 10s", "not valid TOML.*line 1.*quotes"),
        ("max_wait = 1\nmax-wait = 2", "twice"),
        ("decode_batch = true", "no switch"),
        ("max_waiting = 0", "max_waiting"),
        ("format = 2", "newer xgpt"),
        ('key = "a\\u0000"', "zero byte"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, text, cause):
    (tmp_path / "x.toml").write_text(text)
    with pytest.raises(InvalidRequest, match=rf"x\.toml.*{cause}"):
        read_config(tmp_path / "x.toml")


@pytest.mark.parametrize(
    ("text", "has_hint"),
    [
        ("latency = 10s", True),
        ('model = "m"\nkv-memory = 1.5 GiB  # each', True),
        ("http = 127.0.0.1:8000", True),
        ('latency = "10"s', True),
        ("model = m", False),
        ("model = m\nlatency = 10s", False),
        ("latency = 1\nlatency = 10s", False),
        ('model = """\nlatency = 10s', False),
        ("# latency = 10s\n[", False),
    ],
)
def test_quotes_are_suggested_only_if_the_first_mistake_is_text_after_a_value(tmp_path, text, has_hint):
    (tmp_path / "x.toml").write_text(text)
    with pytest.raises(InvalidRequest, match="not valid TOML") as raised:
        read_config(tmp_path / "x.toml")
    assert ("needs quotes" in str(raised.value)) == has_hint


def test_the_example_is_valid_with_all_its_comments_switched_on(tmp_path):
    title, text = (ROOT / "configs/systemd/xgpt.toml").read_text().split("\n", 1)
    (tmp_path / "x.toml").write_text(title + "\n" + text.replace("\n# ", "\n"))
    assert {"model", "endpoint", "workload", "drain"} <= read_config(tmp_path / "x.toml").keys()
