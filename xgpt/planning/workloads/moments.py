"""The moments of a workload that the closed form needs."""

from functools import cache

import numpy as np

from xgpt.core.stats import percentile
from xgpt.planning.workloads.workload import Workload


class Traffic:
    def __init__(self, workload: Workload, *, has_encoder: bool = False) -> None:
        prompts, outputs = np.array(workload.sample).T
        self._prompts = prompts = prompts.astype(float)
        # Encoding gives the first token, unless the model has an encoder of its own.
        decodes = outputs - (not has_encoder)
        self._decodes = np.sort(decodes)
        self.prompt = float(prompts.mean())
        self.prompt_pairs = float((prompts * (prompts + 1) / 2).mean())
        self.decodes = float(decodes.mean())
        self.most_decodes = int(decodes.max())
        self.tail_decodes = percentile(decodes.tolist(), 99)
        self.tail_prompt = percentile(prompts.tolist(), 99)
        self.few_decodes = percentile(decodes[decodes > 0].tolist() or [1], 3)  # a pause weighs most on short answers
        # The mean context of a running request. Long requests run longer, so they weigh more.
        weighted = float((decodes * (prompts + (decodes + 1) / 2)).mean())
        self.context = weighted / self.decodes if self.decodes else self.prompt
        self.cycles, self.longest_of, self.parts = cache(self._cycles), cache(self._longest_of), cache(self._parts)

    def _parts(self, room: int) -> float:
        """The mean number of steps that a prompt takes, with so many tokens in each."""
        return float(np.ceil(self._prompts / room).mean())

    def _cycles(self, decode_iterations: int) -> float:
        """How many cycles a request keeps its place: B_D = B_E * E[ceil(S / N_D)], by Little's law.

        The paper has 1 / E[1 / ceil(S / N_D)], which overlooks that long requests pile up in a batch.
        """
        return float(np.ceil(self._decodes / decode_iterations).clip(min=1).mean())

    def _longest_of(self, requests: int) -> float:
        """The mean decode steps of the longest among so many requests."""
        below = np.linspace(0, 1, len(self._decodes) + 1) ** requests
        return float(np.diff(below) @ self._decodes)
