"""The statistics of a workload that the closed-form throughput and latency model needs."""

from functools import cache

import numpy as np

from xgpt.core.stats import percentile
from xgpt.planning.workloads.prefixes import TEXT_BLOCK_TOKENS
from xgpt.planning.workloads.workload import Workload


class WorkloadMoments:
    """Holds means and percentiles of the prompt lengths and decode steps in a workload's sample.

    A *prompt* is what must be encoded. Its cached tokens are left out, as if the cache had no limit.
    """

    def __init__(self, workload: Workload, page_tokens: int = TEXT_BLOCK_TOKENS, *, has_encoder: bool = False) -> None:
        inputs, outputs = np.array(workload.sample).T
        reuse = workload.reuse(page_tokens)
        cached = np.array(reuse.of_any, float)
        prompts = inputs - cached
        # The encode step gives the first token, except in an encoder-decoder model.
        decodes = outputs if has_encoder else outputs - 1
        self._prompts = prompts
        self._sorted_decodes = np.sort(decodes)

        self.prompt = float(prompts.mean())  # the mean tokens of a prompt
        self.tail_prompt = percentile(prompts.tolist(), 99)
        self.prompt_pairs = float((prompts * (cached + (prompts + 1) / 2)).mean())  # its mean query-key pairs
        self.input = float(inputs.mean())  # with the cached tokens, which WAA hands over too

        self.decodes = float(decodes.mean())  # the mean decode steps of a request
        self.max_decodes = int(decodes.max())
        self.tail_decodes = percentile(decodes.tolist(), 99)
        # The decode steps of a short answer, whose time per token suffers most from a stall.
        self.short_decodes = percentile(decodes[decodes > 0].tolist() or [1], 3)

        # The mean context length of a running request. Long requests run for more steps, so they weigh more.
        summed_context = float((decodes * (inputs + (decodes + 1) / 2)).mean())
        self.context = summed_context / self.decodes if self.decodes else self.input
        # How many of those tokens lie in pages that it shares with other running requests.
        self.common_tokens = float(np.average(reuse.of_previous, weights=decodes if self.decodes else None))

        # The search calls these many times with the same arguments, so each instance caches them.
        self.parts = cache(self._parts)
        self.cycles = cache(self._cycles)
        self.longest_of = cache(self._longest_of)

    def _parts(self, chunk_tokens: int) -> float:
        """Returns the mean number of steps that a prompt takes if each step encodes `chunk_tokens` of it."""
        return float(np.ceil(self._prompts / chunk_tokens).mean())

    def _cycles(self, decode_iterations: int) -> float:
        """Returns the mean number of cycles, each of `decode_iterations`, for which a request stays in the batch.

        By Little's law, B_D = B_E * E[ceil(S / N_D)]. The paper has 1 / E[1 / ceil(S / N_D)] instead, which overlooks
        that long requests pile up in a batch.
        """
        return float(np.ceil(self._sorted_decodes / decode_iterations).clip(min=1).mean())

    def _longest_of(self, requests: int) -> float:
        """Returns the expected decode steps of the longest request in a random batch of `requests`."""
        cdf_of_maximum = np.linspace(0, 1, len(self._sorted_decodes) + 1) ** requests
        return float(np.diff(cdf_of_maximum) @ self._sorted_decodes)
