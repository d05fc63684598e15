"""Finds the GGUF file that OWNER/REPO:QUANT names, on a stand-in for the Hugging Face hub."""

from types import SimpleNamespace

import pytest

from xgpt import InvalidRequest
from xgpt.checkpoints.gguf.hub import choose_files
from xgpt.checkpoints.locate import locate

PARTS = [f"Q8_0/M-1B-Q8_0-0000{number}-of-00002.gguf" for number in (1, 2)]
FILES = [
    *("README.md", "mmproj-M-1B-F16.gguf", *reversed(PARTS)),
    *(f"M-1B-{tag}.gguf" for tag in ("Q4_K", "Q4_K_M", "Q4_0", "Q4_0_4_4", "IQ4_XS", "BF16", "F16", "Q6_K", "UD-Q6_K")),
    "m-1b.q5_k_m.gguf",
]


@pytest.mark.parametrize(
    ("tag", "expected"),
    [
        *((tag, [f"M-1B-{tag.upper()}.gguf"]) for tag in ("Q4_K", "q4_k_m", "Q4_0", "F16", "bf16", "UD-Q6_K")),
        ("Q5_K_M", ["m-1b.q5_k_m.gguf"]),
        ("M-1B-Q6_K.gguf", ["M-1B-Q6_K.gguf"]),
        ("Q8_0", PARTS),
    ],
)
def test_a_tag_chooses_its_own_file_and_no_longer_one(tag, expected):
    assert choose_files("some/model", tag, FILES) == expected


@pytest.mark.parametrize(
    ("tag", "message"),
    [("Q2_K", "no GGUF file for Q2_K; it has BF16, F16, IQ4_XS, Q4_0, "), ("Q6_K", "one of M-1B-Q6_K, M-1B-UD-Q6_K")],
)
def test_a_tag_that_fits_no_file_or_several_lists_the_choices(tag, message):
    with pytest.raises(InvalidRequest, match=message):
        choose_files("some/model", tag, FILES)


@pytest.fixture
def hub(tmp_path, monkeypatch):
    info = SimpleNamespace(sha="a" * 40, gguf={}, siblings=[SimpleNamespace(rfilename=name) for name in FILES])
    snapshot = tmp_path / "models--some--model" / "snapshots" / info.sha

    def download(repository, name, revision):
        (snapshot / name).parent.mkdir(parents=True, exist_ok=True)
        (snapshot / name).touch()
        return snapshot / name

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.model_info", lambda repository, revision: info)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    return SimpleNamespace(info=info, snapshot=snapshot)


def test_only_the_chosen_parts_are_fetched_and_are_found_again_offline(hub, monkeypatch, tmp_path):
    assert locate("some/model:Q8_0", weights=True) == hub.snapshot / PARTS[0]
    assert sorted(hub.snapshot.rglob("*.gguf")) == [hub.snapshot / name for name in PARTS]
    monkeypatch.undo()  # the tests' hub is offline
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert locate("some/model:q8_0", weights=True) == hub.snapshot / PARTS[0]
    with pytest.raises(InvalidRequest, match="the Hugging Face hub did not provide some/model:Q4_0"):
        locate("some/model:Q4_0", weights=True)


def test_an_unsupported_architecture_is_refused_before_it_is_fetched(hub):
    hub.info.gguf = {"architecture": "mamba"}
    with pytest.raises(InvalidRequest, match="'mamba' is not supported"):
        locate("some/model:Q4_0", weights=True)
    assert not hub.snapshot.exists()
