"""Each policy's steady state in closed form (ExeGPT, section 6): quick enough to price thousands of schedules."""

from bisect import bisect
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from xgpt.batching.phased import encode_steps
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.planning.costs import Load
from xgpt.planning.timing import Timing
from xgpt.planning.traffic import Traffic

_KNOTS = [1.2**power for power in range(50)]


class Estimate(NamedTuple):
    throughput_rps: float
    latency_s: float


class SteadyState:
    """Prices one replica of a layout, with a number of micro-batches."""

    def __init__(self, traffic: Traffic, timing: Timing, micro_batches: int) -> None:
        self._traffic, self._timing, self._micro_batches = traffic, timing, micro_batches
        self._encode_s, self._iteration_s = cache(self._price_encode), cache(self._price_iteration)

    def _prompts(self, requests: float) -> Load:
        traffic, outputs = self._traffic, 0 if self._timing.has_encoder else requests
        return Load(requests, outputs, 0, 0, requests * traffic.prompt, requests * traffic.prompt_pairs)

    def _phase_s(self, requests: float, steps: float) -> float:
        """Prompts in several steps that follow each other down the pipeline."""
        load = self._prompts(requests / steps)
        times = self._timing.step(load)
        return sum(times) + (steps - 1) * max(times) + steps * max(self._timing.handover(load.prompt_tokens))

    def _price_encode(self, requests: float) -> float:
        """The share of an encode phase that falls to one request."""
        steps = encode_steps(requests * self._traffic.prompt, requests, len(self._timing.layout.stages))
        return self._phase_s(requests, steps) / requests

    def _rows(self, rows: float, live: float = 1.0) -> Load:
        """All but the share `live` of them are padding."""
        own = rows * live
        return Load(own, rows, own, own * self._traffic.context, padding=rows - own)

    def _price_iteration(self, rows: float, live: float = 1.0) -> float:
        """One token for every row."""
        steps = min(self._micro_batches, rows)
        return _round_s(self._timing.step(self._rows(rows / steps, live)), steps)

    def phased(self, encoded: tuple[float, float], rows: tuple[float, float]) -> Estimate:
        """RRA and prefill-first, by the mean requests of an encode phase and the mean rows of a decode iteration.

        The best that any state within these ranges can do, up to what lies between two knots.
        """
        traffic = self._traffic
        # Below one, a phase or an iteration is sometimes skipped; it never gets cheaper.
        least_encoded, least_rows = max(1, encoded[0]), max(1, rows[0])
        encode_s = min(self._encode_s(size) for size in _probes(least_encoded, max(1, encoded[1])))
        row_s = min(self._iteration_s(size) / size for size in _probes(least_rows, max(1, rows[1])))
        # A long request waits for its own encode phase, and for every prompt that enters while it decodes.
        entering = traffic.tail_decodes * (least_rows - 1) / traffic.decodes if traffic.decodes else 0
        latency_s = max(least_encoded, 1 + entering) * encode_s + traffic.tail_decodes * self._iteration_s(least_rows)
        return Estimate(1 / (encode_s + traffic.decodes * row_s), latency_s)

    def static(self, batch: int, encode_batch: int | None) -> Estimate:
        traffic = self._traffic
        each = min(batch, encode_batch or -(-batch // self._micro_batches))
        encode_s = self._phase_s(batch, max(batch / each, batch * traffic.prompt / MAX_STEP_TOKENS))
        longest = traffic.longest_of(batch)
        iteration_s = self._iteration_s(batch, traffic.decodes / longest) if longest else 0
        return Estimate(batch / (encode_s + longest * iteration_s), encode_s + traffic.tail_decodes * iteration_s)

    def waa(self, batch: int, encode_batch: int) -> Estimate:
        """The two sides run freely, so the slower one sets the pace, and the decoder's rows follow from it.

        The paper's B_D = B_E * S_D would hold only with one encode batch for each decode iteration.
        """
        traffic, requests = self._traffic, min(encode_batch, batch)
        steps = max(1, requests * traffic.prompt / MAX_STEP_TOKENS)
        load = self._prompts(requests / steps)
        times, storing_s = self._timing.step(load), steps * max(self._timing.handover(load.prompt_tokens))
        encoder_rps, encode_s = requests / (steps * max(times)), sum(times) + (steps - 1) * max(times) + storing_s

        def iteration_s(rows: float) -> float:
            """With the hand-overs that fall into it."""
            return self._price_iteration(max(1, rows)) + rows / max(1, traffic.decodes) * storing_s / requests

        def rate_rps(rows: float) -> float:
            """A newcomer also waits for the iteration that is under way."""
            return min(encoder_rps, batch / (encode_s + (traffic.decodes + (batch > 1)) * iteration_s(rows)))

        rows = brentq(lambda rows: rate_rps(rows) * traffic.decodes * iteration_s(rows) - rows, 0, batch, rtol=1e-4)
        return Estimate(rate_rps(rows), encode_s + (traffic.tail_decodes + (batch > 1)) * iteration_s(rows))

    def mixed(self, batch: int, encode_batch: int | None, step_tokens: int | None) -> Estimate:
        """Iteration, which has an encode batch, and chunked. Some steps carry prompt tokens, and the others none."""
        traffic, steps = self._traffic, min(self._micro_batches, batch)
        slots, parts, most = batch / steps, 1.0, float(encode_batch or 0)
        if step_tokens:
            most = step_tokens / (traffic.prompt + traffic.decodes)
            parts = float(
                np.ceil(traffic.prompts / max(1, step_tokens - min(slots - 1, most * traffic.decodes))).mean()
            )
        # A request holds its slot for its prompt's steps and its decode steps.
        entering = min(most, MAX_STEP_TOKENS / traffic.prompt, slots / (parts + traffic.decodes))
        slots, share = entering * (parts + traffic.decodes), min(1, entering * parts)
        prompts, rows = entering / share, max(0, slots - entering * parts / share)
        load = self._prompts(prompts)._replace(requests=rows + max(1, prompts), outputs=rows + prompts)
        load = load._replace(rows=rows, row_pairs=rows * traffic.context)
        heavy, light = self._timing.step(load), self._timing.step(self._rows(max(1, slots)))
        heavy_s, light_s = _round_s(heavy, steps), _round_s(light, steps)
        own_s, bubble_s = parts * heavy_s, max(0, sum(heavy) - light_s - (heavy_s - light_s) / steps)

        def iteration_s(share: float) -> float:
            """A prompt leaves a bubble in the pipeline, unless another follows close behind."""
            bubbles = steps * share / parts * float((1 - share) ** (steps - 1))
            return light_s + share * (heavy_s - light_s) + bubbles * bubble_s

        others = share if share == 1 else share * (1 - 1 / batch)
        return Estimate(entering * steps / iteration_s(share), own_s + traffic.tail_decodes * iteration_s(others))


def _round_s(times: list[float], steps: float) -> float:
    """A trip down the pipeline, or all micro-batches through its slowest stage."""
    return max(sum(times), steps * max(times))


def _probes(low: float, high: float) -> list[float]:
    """Costs need not be monotone, so the ends are not enough. All ranges share the knots, and so their prices."""
    return [low, *_KNOTS[bisect(_KNOTS, low) : bisect(_KNOTS, high)], high]
