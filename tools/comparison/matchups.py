"""Lists the matchups of the comparison on real text: a peer at a precision that its users run, and xgpt at the same."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from comparison.catalog import LLAMACPP, OPENVINO, VLLM
from comparison.peers import Peer, PeerSettings

_SLOTS = {"slots": 8, "slot_tokens": 1280}  # enough for every job, in 2 GB
_LLAMACPP_SETTINGS = tuple(
    {"flash": flash, "unified": unified} | _SLOTS for flash in (True, False) for unified in (False, True)
)
# With "default", OpenVINO chooses its arithmetic and KV types itself. A `step_tokens` of 0 runs one request at a time.
_OPENVINO_SETTINGS = tuple({"precision": "default", "step_tokens": tokens} for tokens in (256, 1024, 0))
_VLLM_SETTINGS = tuple({"dtype": dtype, "eager": True, "context": 1280} for dtype in ("float32", "bfloat16"))


@dataclass(frozen=True)
class Matchup:
    """Describes one row of the comparison."""

    name: str  # the type of the peer's weights
    peer: Peer
    candidate_settings: tuple[PeerSettings, ...]  # without the weights' type; the first is used if there is no tuning
    shares_file: bool = False  # xgpt reads the very file that the peer does
    quantization: str | None = None  # xgpt's --quantization

    def peer_settings(self, tuned: PeerSettings) -> PeerSettings:
        return tuned | ({"weights": self.name} if self.peer.convert else {})

    def xgpt_model(self, model: Path) -> Path:
        return self.peer.converted_model(model.resolve(), self.name) if self.shares_file else model

    def xgpt_settings(self, model: Path) -> dict[str, Any]:
        """Returns the arguments of `xgpt.start` that choose the weights."""
        return {"model": self.xgpt_model(model), "quantization": self.quantization}


MATCHUPS = {
    matchup.name: matchup
    for matchup in (
        Matchup("Q4_0", LLAMACPP, _LLAMACPP_SETTINGS, shares_file=True),
        Matchup("Q4_K_M", LLAMACPP, _LLAMACPP_SETTINGS, shares_file=True),
        Matchup("Q8_0", LLAMACPP, _LLAMACPP_SETTINGS, shares_file=True),
        Matchup("int4", OPENVINO, _OPENVINO_SETTINGS, quantization="int4"),
        Matchup("int8", OPENVINO, _OPENVINO_SETTINGS, quantization="int8"),
        Matchup("16-bit", VLLM, _VLLM_SETTINGS),
    )
}
