"""Finds models on disk, and on a stand-in for the Hugging Face hub."""

import shutil
from fnmatch import fnmatch

import pytest

from tests.support import edit_json
from xgpt import InvalidRequest
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.locate import locate


@pytest.fixture
def snapshot(checkpoint, tmp_path, monkeypatch):
    """The folder of some/model in the hub's cache."""
    repository = tmp_path / "models--some--model"
    folder = shutil.copytree(checkpoint, repository / "snapshots" / ("a" * 40))
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text("a" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    return folder


def test_a_hub_id_is_found_through_the_hubs_cache(snapshot):
    assert locate("some/model", weights=True) == snapshot
    with pytest.raises(InvalidRequest, match="no file or folder 'some/other'"):
        locate("some/other", weights=True)


def test_offline_a_cache_with_just_the_needed_files_is_enough(snapshot):
    from huggingface_hub._tree_cache import TreeCacheEntry, write_tree_cache

    names = [*(file.name for file in snapshot.iterdir()), "merges.txt"]  # the hub has one more
    write_tree_cache(str(snapshot.parents[1]), snapshot.name, dict.fromkeys(names, TreeCacheEntry(1, "b" * 40)))
    assert locate("some/model", weights=True) == snapshot
    (snapshot / "model.safetensors").unlink()
    assert locate("some/model", weights=False, tokenizer=True) == snapshot
    with pytest.raises(InvalidRequest, match=r"did not provide it.*model\.safetensors"):
        locate("some/model", weights=True)


def test_an_unsupported_model_is_refused_before_its_weights_are_fetched(snapshot, monkeypatch):
    fetched = set()

    def download(hub_id, revision, allow_patterns):
        names = [file.name for file in snapshot.iterdir()]
        fetched.update(name for name in names for pattern in allow_patterns if fnmatch(name, pattern))
        return snapshot

    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    edit_json(snapshot / "config.json", model_type="mamba")
    with pytest.raises(InvalidRequest, match="'mamba' is not supported"):
        locate("some/model", weights=True)
    assert fetched == {"config.json", "generation_config.json"}
    edit_json(snapshot / "config.json", model_type="llama")
    locate("some/model", weights=True)
    assert {"model.safetensors", "tokenizer.json"} < fetched


def test_a_config_stands_for_its_folder_or_under_another_name_for_itself(checkpoint, tmp_path):
    assert locate(str(checkpoint / "config.json"), weights=True) == checkpoint
    saved = shutil.copy(checkpoint / "config.json", tmp_path / "config (1).JSON")
    assert open_checkpoint(locate(str(saved), weights=False)).spec == open_checkpoint(checkpoint).spec
    with pytest.raises(InvalidRequest, match="only a config"):
        locate(str(saved), weights=True)


@pytest.mark.parametrize("model", ["/no/such/model", "./nothing", "model.gguf", "x.json", "tests/nothing", ""])
def test_what_is_plainly_a_path_is_not_sent_to_the_hub(model):
    with pytest.raises(InvalidRequest, match="no such file or folder"):
        locate(model, weights=True)


def test_a_revision_names_its_own_snapshot(snapshot):
    other = shutil.copytree(snapshot, snapshot.with_name("b" * 40))
    (snapshot.parent.parent / "refs/v2").write_text("b" * 40)
    assert [locate("some/model", weights=True, revision=name) for name in (None, "v2")] == [snapshot, other]
    with pytest.raises(InvalidRequest, match="did not provide"):
        locate("some/model", weights=True, revision="v3")
