"""Measures how far each engine's predictions on real text are from those of float32 arithmetic."""

import json
import math
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax

from comparison.matchups import Matchup
from comparison.peers import PeerSettings

Logits = NDArray[np.float32]  # (texts, positions, vocabulary)


class Divergence(NamedTuple):
    """Holds means over all positions, in nats."""

    kl: float  # the KL divergence of the predicted distribution from the reference's
    logprob_error: float  # the size of the difference in the log-probability of the text's next token
    own_text_kl: float  # `kl` without the positions that all texts have in common, which are the chat template's


class Quality(NamedTuple):
    """Holds a matchup's divergences. Those from the file's expansion are NaN unless both engines read one file."""

    xgpt_kl: float  # from the float model
    peer_kl: float
    xgpt_file_kl: float  # from the file's own weights, expanded to float32
    peer_file_kl: float
    xgpt_logprob_error: float  # against that expansion too
    peer_logprob_error: float
    xgpt_own_text_kl: float  # from the float model, after the chat template
    peer_own_text_kl: float


def divergence(reference: Logits, logits: Logits, texts: list[list[int]]) -> Divergence:
    kls = []
    errors = []
    for text, expected_logits, actual_logits in zip(texts, reference, logits, strict=True):
        expected = log_softmax(expected_logits.astype(np.float64), axis=1)
        difference = expected - log_softmax(actual_logits.astype(np.float64), axis=1)
        kls.append((np.exp(expected) * difference).sum(axis=1))
        errors.append(np.abs(difference[np.arange(len(text) - 1), text[1:]]).mean())
    own_text_start = np.argmax(np.ptp(texts, axis=0) > 0)
    return Divergence(float(np.mean(kls)), float(np.mean(errors)), float(np.array(kls)[:, own_text_start:].mean()))


class QualityMeter:
    """Measures matchups on the same texts. The reference is xgpt in float32, which tests hold to transformers."""

    def __init__(self, model: Path, texts: list[list[int]], folder: Path) -> None:
        """`folder` takes the logits' files."""
        self._model = model
        self._texts = texts
        self._path = folder / "logits.npy"
        self._float_logits: Logits | None = None

    def _xgpt_logits(self, **settings: Any) -> Logits:
        job = json.dumps({"settings": settings, "texts": self._texts, "path": self._path}, default=str)
        subprocess.run([sys.executable, Path(__file__).with_name("logits.py")], input=job, text=True, check=True)
        logits: Logits = np.load(self._path)
        return logits

    def _peer_logits(self, matchup: Matchup, settings: PeerSettings) -> Logits | None:
        with matchup.peer.start(self._model, matchup.peer_settings(settings)) as process:
            return np.load(self._path) if process.save_logits(self._texts, self._path) else None

    def measure(self, matchup: Matchup, peer_settings: PeerSettings) -> Quality:
        if self._float_logits is None:
            self._float_logits = self._xgpt_logits(model=self._model, dtype="float32")
        engines = [self._xgpt_logits(**matchup.xgpt_settings(self._model)), self._peer_logits(matchup, peer_settings)]
        expansion = (
            self._xgpt_logits(model=matchup.xgpt_model(self._model), dtype="float32") if matchup.shares_file else None
        )

        def divergences(reference: Logits | None) -> list[Divergence]:
            unknown = Divergence(math.nan, math.nan, math.nan)
            return [
                unknown if reference is None or logits is None else divergence(reference, logits, self._texts)
                for logits in engines
            ]

        ours, theirs = divergences(self._float_logits)
        ours_on_file, theirs_on_file = divergences(expansion)
        return Quality(
            ours.kl,
            theirs.kl,
            ours_on_file.kl,
            theirs_on_file.kl,
            ours_on_file.logprob_error,
            theirs_on_file.logprob_error,
            ours.own_text_kl,
            theirs.own_text_kl,
        )
