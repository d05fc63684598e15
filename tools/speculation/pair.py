"""The model and the draft that speculation is measured on, at 16 bits or at 4."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from comparison.catalog import LLAMACPP
from comparison.models import prepare_smollm
from measurement.commands import xgpt_json

from xgpt.core.settings import Settings
from xgpt.planning.search.planner import Plan
from xgpt.serving.engine.opening import open_deployment

MAX_TOKENS = 256  # an answer ends by itself, or at this length
MODES = ("off", "lookup", "draft")


class Text(NamedTuple):
    prompt: list[int]
    answer: list[int]


class ModelPair:
    """Gives each engine its files. At 4 bits, both read the same two GGUF files."""

    def __init__(self, weights: str) -> None:
        self.weights = weights
        self._folders = [prepare_smollm(size).resolve() for size in ("1.7B", "135M")]
        self.folder = self._folders[0]
        self._profile: Path | None = None

    def profile(self, path: Path) -> None:
        """Measures one profile for all modes, so that a drift in the machine's speed cannot set their prices apart."""
        settings = self.settings("draft")
        xgpt_json("profile", settings["model"], "--draft", settings["draft"], "--devices", "cpu:1", "--output", path)
        self._profile = path

    def _gguf(self, folder: Path, weight_type: str) -> Path:
        LLAMACPP.install()
        return LLAMACPP.converted_model(folder, weight_type)

    def settings(self, mode: str) -> dict[str, Any]:
        """Returns the arguments of `xgpt.start` for one of `MODES`."""
        model, draft = (
            folder if self.weights == "16-bit" else self._gguf(folder, self.weights) for folder in self._folders
        )
        by_mode: dict[str, dict[str, Any]] = {"off": {"draft_tokens": 0}, "lookup": {}, "draft": {"draft": draft}}
        return {"model": model, "devices": "cpu:1", "profile": self._profile} | by_mode[mode]

    def llamacpp_files(self) -> tuple[Path, Path]:
        """Returns the model and the draft. xgpt rounds a float draft to 8 bits, so llama.cpp gets one of 8 bits too."""
        types = ("BF16", "Q8_0") if self.weights == "16-bit" else (self.weights, self.weights)
        return self._gguf(self._folders[0], types[0]), self._gguf(self._folders[1], types[1])


def write_trace(path: Path, texts: Sequence[Text]) -> None:
    path.write_text("".join(json.dumps(text._asdict()) + "\n" for text in texts))


def plan_job(trace: Path, **settings: Any) -> Plan:
    """Plans for the trace's requests as one job, and not as endless traffic. None of them shares a cached prefix."""
    deployment = open_deployment(Settings(**settings, workload=str(trace), no_prefix_cache=True), weights=False)
    return deployment.plan(replace(deployment.workload, endless=False))
