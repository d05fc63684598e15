"""Each policy's steady state in closed form (ExeGPT, section 6): quick enough to price thousands of schedules."""

import math
from bisect import bisect
from functools import cache, cached_property
from typing import NamedTuple

from scipy.optimize import brentq

from xgpt.batching.load import StepLoad
from xgpt.batching.phased import encode_steps
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.planning.costs.timing import Timing
from xgpt.planning.workloads.moments import Traffic

_SCATTER = 0.3  # the share of the largest step's excess that the simulator shows a pipeline to lose
_KNOTS = [1.2**power for power in range(50)]


class Estimate(NamedTuple):
    throughput_rps: float
    latency_s: float
    ttft_s: float
    tpot_s: float


class SteadyState:
    """Prices one replica of a layout, with a number of micro-batches."""

    def __init__(self, traffic: Traffic, timing: Timing, micro_batches: int) -> None:
        self._traffic, self._timing, self._micro_batches = traffic, timing, micro_batches
        self._encode_s, self._iteration_s = cache(self._price_encode), cache(self._price_iteration)

    @cached_property
    def _lone_prompt_s(self) -> float:
        """The least time to the first token of a prompt of 99th-percentile length."""
        tokens = self._traffic.tail_prompt
        steps = math.ceil(tokens / MAX_STEP_TOKENS)
        load = StepLoad(1, not self._timing.has_encoder, 0, 0, tokens / steps, tokens * (tokens + 1) / 2 / steps)
        times = self._timing.step(load)
        return sum(times) + (steps - 1) * max(times)

    @cached_property
    def _full_step_s(self) -> float:
        return self._phase_s(MAX_STEP_TOKENS / self._traffic.prompt, 1)

    def _first_s(self, encode_s: float, iteration_s: float) -> float:
        """After an encoder of its own, a model's first token takes a decode step too."""
        return max(encode_s, self._lone_prompt_s) + self._timing.has_encoder * iteration_s

    def _crowded(self, prompts: float) -> float:
        """From the mean prompts that enter in an iteration, those that a short answer meets with bad luck."""
        return prompts + 1.5 * math.sqrt(prompts / self._traffic.few_decodes)

    def _prompts(self, requests: float) -> StepLoad:
        traffic, outputs = self._traffic, 0 if self._timing.has_encoder else requests
        return StepLoad(requests, outputs, 0, 0, requests * traffic.prompt, requests * traffic.prompt_pairs)

    def _phase_s(self, requests: float, steps: float) -> float:
        """Prompts in several steps that follow each other down the pipeline."""
        load = self._prompts(requests / steps)
        times = self._timing.step(load)
        return sum(times) + (steps - 1) * max(times) + steps * max(self._timing.handover(load.prompt_tokens))

    def encode_phase_s(self, requests: float) -> float:
        steps = encode_steps(requests * self._traffic.prompt, requests, len(self._timing.layout.stages))
        return self._phase_s(requests, steps)

    def _price_encode(self, requests: float) -> float:
        """The share of an encode phase that falls to one request."""
        return self.encode_phase_s(requests) / requests

    def _rows(self, rows: float, live: float = 1.0) -> StepLoad:
        """All but the share `live` of them are padding."""
        own = rows * live
        return StepLoad(own, rows, own, own * self._traffic.context, padding=rows - own)

    def _price_iteration(self, rows: float, live: float = 1.0) -> float:
        """One token for every row."""
        steps = min(self._micro_batches, rows)
        return _round_s(self._timing.step(self._rows(rows / steps, live)), steps)

    def phased(self, encoded: tuple[float, float], rows: tuple[float, float], met: float = 0) -> Estimate:
        """RRA and prefill-first, by the mean requests of an encode phase and the mean rows of a decode iteration.

        The best that any state within these ranges can do, up to what lies between two knots.
        `met` is the prompts of the whole later phases that a long request sits through, where that is known.
        """
        traffic = self._traffic
        # Below one, a phase or an iteration is sometimes skipped; it never gets cheaper.
        least_encoded, least_rows = max(1, encoded[0]), max(1, rows[0])
        encode_s = min(self._encode_s(size) for size in _probes(least_encoded, max(1, encoded[1])))
        row_s = min(self._iteration_s(size) / size for size in _probes(least_rows, max(1, rows[1])))
        # A long request waits for its own encode phase, and for every prompt that enters while it decodes.
        entering = traffic.tail_decodes * (least_rows - 1) / traffic.decodes if traffic.decodes else 0
        iteration_s = self._iteration_s(least_rows)
        latency_s = max(least_encoded + met, 1 + entering) * encode_s + traffic.tail_decodes * iteration_s
        ttft_s = self._first_s(min(least_encoded * encode_s, self._full_step_s), iteration_s)
        crowd = max(
            self._crowded((least_rows - 1) / max(1, traffic.decodes)), (least_encoded - 1) / traffic.few_decodes
        )
        return Estimate(1 / (encode_s + traffic.decodes * row_s), latency_s, ttft_s, iteration_s + crowd * encode_s)

    def static(self, batch: int, encode_batch: int | None) -> Estimate:
        traffic = self._traffic
        each = min(batch, encode_batch or -(-batch // self._micro_batches))
        steps = max(batch / each, batch * traffic.prompt / MAX_STEP_TOKENS)
        encode_s, step_s = self._phase_s(batch, steps), self._phase_s(batch / steps, 1)
        longest = traffic.longest_of(batch)
        iteration_s = self._iteration_s(batch, traffic.decodes / longest) if longest else 0
        return Estimate(
            batch / (encode_s + longest * iteration_s),
            encode_s + traffic.tail_decodes * iteration_s,
            self._first_s(encode_s if self._timing.has_encoder else step_s, iteration_s),
            iteration_s + (encode_s - step_s) / traffic.few_decodes * (not self._timing.has_encoder),
        )

    def waa(self, batch: int, encode_batch: int) -> Estimate:
        """The two sides run freely, so the slower one sets the pace, and the decoder's rows follow from it.

        The paper's B_D = B_E * S_D would hold only with one encode batch for each decode iteration.
        """
        traffic, requests = self._traffic, min(encode_batch, batch)
        steps = max(1, requests * traffic.prompt / MAX_STEP_TOKENS)
        load = self._prompts(requests / steps)
        times, storing_s = self._timing.step(load), steps * max(self._timing.handover(load.prompt_tokens))
        link_s, first_s = self._timing.link_s(load.prompt_tokens), sum(times) + (steps - 1) * max(times)
        encoder_rps, encode_s = requests / (steps * max(*times, link_s)), first_s + max(storing_s, link_s)

        @cache
        def iteration_s(rows: float) -> float:
            """With the hand-overs that fall into it."""
            return self._price_iteration(max(1, rows)) + rows / max(1, traffic.decodes) * storing_s / requests

        def rate_rps(rows: float) -> float:
            """A newcomer also waits for the iteration that is under way."""
            return min(encoder_rps, batch / (encode_s + (traffic.decodes + (batch > 1)) * iteration_s(rows)))

        rows = brentq(lambda rows: rate_rps(rows) * traffic.decodes * iteration_s(rows) - rows, 0, batch, rtol=1e-3)
        pace_s = iteration_s(rows)
        latency_s = encode_s + (traffic.tail_decodes + (batch > 1)) * pace_s
        tpot_s = pace_s + (encode_s - first_s + (batch > 1) * pace_s) / traffic.few_decodes
        return Estimate(rate_rps(rows), latency_s, self._first_s(first_s, pace_s), tpot_s)

    def mixed(self, batch: int, encode_batch: int | None, step_tokens: int | None) -> Estimate:
        """Iteration, which has an encode batch, and chunked. Some steps carry prompt tokens, and the others none."""
        traffic, steps = self._traffic, min(self._micro_batches, batch)
        slots, parts, most = batch / steps, 1.0, float(encode_batch or 0)
        if step_tokens:
            most = step_tokens / (traffic.prompt + traffic.decodes)
            parts = traffic.parts(max(1, round(step_tokens - min(slots - 1, most * traffic.decodes))))
        # A request holds its slot for its prompt's steps and its decode steps.
        entering = min(most, MAX_STEP_TOKENS / traffic.prompt, slots / (parts + traffic.decodes))
        slots, share = entering * (parts + traffic.decodes), min(1, entering * parts)
        prompts, rows = entering / share, max(0, slots - entering * parts / share)
        load = self._prompts(prompts)._replace(requests=rows + max(1, prompts), outputs=rows + prompts)
        load = load._replace(rows=rows, row_pairs=rows * traffic.context)
        heavy, light = self._timing.step(load), self._timing.step(self._rows(max(1, slots)))
        heavy_s, light_s = _round_s(heavy, steps), _round_s(light, steps)
        own_s, bubble_s = parts * heavy_s, max(0, sum(heavy) - light_s - (heavy_s - light_s) / steps)
        # Steps that all carry prompts still differ, as far as their limit allows, and the larger ones hold up the rest.
        room = step_tokens - load.tokens if step_tokens else (most - prompts) * traffic.prompt
        excess = max(0, min(room / 2, _SCATTER * math.sqrt(2 * math.log(steps) * prompts * 2 * traffic.prompt_pairs)))
        uneven_s = (heavy_s - light_s) * excess / load.prompt_tokens * share ** (steps - 1)

        def iteration_s(share: float) -> float:
            """A prompt leaves a bubble in the pipeline, unless another follows close behind."""
            bubbles = steps * share / parts * float((1 - share) ** (steps - 1))
            return float(light_s + share * (heavy_s - light_s + uneven_s) + bubbles * bubble_s)

        others = share if share == 1 else share * (1 - 1 / batch)
        tail_s = own_s * traffic.tail_prompt / traffic.prompt / steps if parts > 1 else own_s
        return Estimate(
            entering * steps / iteration_s(share),
            own_s + traffic.tail_decodes * iteration_s(others),
            self._first_s(tail_s, 0),
            iteration_s(min(1, parts * self._crowded(others / parts))),
        )


def _round_s(times: list[float], steps: float) -> float:
    """A trip down the pipeline, or all micro-batches through its slowest stage."""
    return max(sum(times), steps * max(times))


def _probes(low: float, high: float) -> list[float]:
    """Costs need not be monotone, so the ends are not enough. All ranges share the knots, and so their prices."""
    return [low, *_KNOTS[bisect(_KNOTS, low) : bisect(_KNOTS, high)], high]
