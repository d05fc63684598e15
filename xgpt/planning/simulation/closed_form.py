"""Estimates each policy's steady state with formulas, fast enough to price thousands of schedules (ExeGPT, section 6).

The formulas describe the average step of one replica whose waiting queue is always full, so a count of requests or
rows may be a fraction. The estimates only rank schedules; every reported prediction comes from the event simulator.

Terms, with the paper's symbols:

- The *encode batch*, B_E, is the number of prompts that are encoded (prefilled) together.
- The *decode batch*, B_D, is the maximum number of running requests.
- A *row* is one running request's token in a decode step.
- An *iteration* gives one token to every running request. It takes one step for each micro-batch.
- S_D is the mean number of decode steps of a request, `Traffic.decodes`.

Delays are estimated for the requests that a bound is hardest on: latency for an answer of 99th-percentile length
(`Traffic.tail_decodes`), and time per output token for a short answer (`Traffic.short_decodes`), which has the fewest
tokens to spread an interruption over.
"""

import math
from bisect import bisect
from functools import cache, cached_property
from typing import NamedTuple

from scipy.optimize import brentq

from xgpt.batching.load import StepLoad, pipeline_round_s
from xgpt.batching.policies.phased import encode_steps
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.planning.costs.timing import Timing
from xgpt.planning.workloads.moments import WorkloadMoments

# When the steps in a pipeline differ in size, it loses this share of the largest step's excess over the mean step.
# The value was observed in the event simulator.
_IMBALANCE_SHARE = 0.3
_CEILING_SLACK = 1.03  # for the roundings that the estimates make and a ceiling does not
# The batch sizes at which the inside of a range of sizes is priced. All ranges share them, and so their cached prices.
_PROBE_SIZES = [1.2**power for power in range(50)]


class Estimate(NamedTuple):
    """Holds the throughput and the tail delays that the closed form expects of a schedule."""

    throughput_rps: float
    latency_s: float
    ttft_s: float
    tpot_s: float


class _MixedFlow(NamedTuple):
    """Describes how requests pass through one micro-batch when prompts share steps with decode rows."""

    admitted: float  # new requests per step, on average
    max_admitted: float  # new requests per step that the encode batch or the token limit allows
    prompt_steps: float  # steps that one prompt takes; above 1 only if prompts are cut into chunks
    running: float  # requests in the micro-batch, encoding or decoding
    heavy_share: float  # the share of the steps that carry prompt tokens


class SteadyState:
    """Estimates one replica of a layout under each policy, for a fixed number of micro-batches."""

    def __init__(self, traffic: WorkloadMoments, timing: Timing, micro_batches: int) -> None:
        self._traffic = traffic
        self._timing = timing
        self._micro_batches = micro_batches
        # Many points of a grid ask about the same sizes.
        self._cached_encode_per_request_s = cache(self._encode_per_request_s)
        self._cached_iteration_s = cache(self._iteration_s)
        self.ceiling = cache(self._ceiling)

    def _ceiling(self, batch: int, shares_steps: bool) -> Estimate:
        """Returns the best that any policy could do with at most this decode batch, if larger steps are never worse.

        With `shares_steps`, prompts may share the reading of the weights with decode rows.
        """
        traffic = self._traffic
        timing = self._timing
        rows = max(1, batch / self._micro_batches)
        decoding_s = traffic.decodes * self._cached_iteration_s(batch) / batch  # for each request
        prompts = max(1, MAX_STEP_TOKENS / traffic.prompt)
        prompt_s = max(timing.step(self._prompt_load(prompts))) / prompts
        if timing.layout.encoder_stages:
            request_s = max(prompt_s, decoding_s)
        elif shares_steps and not timing.has_encoder:
            admitted = rows / max(1, traffic.decodes)
            mixed_s = pipeline_round_s(timing.step(self._mixed_load(admitted, rows)), min(self._micro_batches, batch))
            request_s = max(decoding_s, min(decoding_s + prompt_s, traffic.decodes * mixed_s / batch))
        else:
            request_s = prompt_s + decoding_s
        alone_s = self._cached_iteration_s(1)
        return Estimate(
            _CEILING_SLACK / request_s, traffic.tail_decodes * alone_s, 0, alone_s if traffic.decodes else 0
        )

    def phased(self, encoded: tuple[float, float], rows: tuple[float, float], later_prompts: float = 0) -> Estimate:
        """Estimates a policy that alternates between encode phases and decode iterations: RRA or prefill-first.

        `encoded` is the mean number of requests in an encode phase, and `rows` the mean number of rows in a decode
        iteration. Each is a (low, high) range, with equal ends for a single schedule. The result is the best that any
        schedule within the ranges can reach, except for what lies between two of `_PROBE_SIZES`.

        `later_prompts` is the number of prompts in the later encode phases that a long request waits through, if the
        caller knows it.
        """
        traffic = self._traffic
        # A mean below one says that a phase or an iteration is sometimes skipped. Those that run are no cheaper.
        min_encoded = max(1, encoded[0])
        min_rows = max(1, rows[0])
        encode_sizes = _sizes_to_probe(min_encoded, max(1, encoded[1]))
        decode_sizes = _sizes_to_probe(min_rows, max(1, rows[1]))
        prompt_s = min(self._cached_encode_per_request_s(size) for size in encode_sizes)
        row_s = min(self._cached_iteration_s(size) / size for size in decode_sizes)
        throughput_rps = 1 / (prompt_s + traffic.decodes * row_s)

        # A long request waits for its own encode phase, and for every prompt that is admitted while it decodes.
        iteration_s = self._cached_iteration_s(min_rows)
        admitted_meanwhile = traffic.tail_decodes * (min_rows - 1) / traffic.decodes if traffic.decodes else 0
        prompts_awaited = max(min_encoded + later_prompts, 1 + admitted_meanwhile)
        latency_s = prompts_awaited * prompt_s + traffic.tail_decodes * iteration_s

        ttft_s = self._ttft_s(min(min_encoded * prompt_s, self._full_encode_step_s), iteration_s)

        # A short answer is delayed by the prompts that replace finished requests, or by the rest of its own phase.
        prompts_per_token = max(
            self._unlucky_prompts((min_rows - 1) / max(1, traffic.decodes)), (min_encoded - 1) / traffic.short_decodes
        )
        return Estimate(throughput_rps, latency_s, ttft_s, iteration_s + prompts_per_token * prompt_s)

    def static(self, batch: int, encode_batch: int | None) -> Estimate:
        """Estimates a static batch, which is encoded as a whole and then decoded until its longest request ends.

        `encode_batch` is the number of prompts in an encode step. Without it, a step takes one micro-batch.
        """
        traffic = self._traffic
        prompts_per_step = min(batch, encode_batch or math.ceil(batch / self._micro_batches))
        steps = max(batch / prompts_per_step, batch * traffic.prompt / MAX_STEP_TOKENS)
        phase_s = self._encode_s(batch, steps)
        step_s = self._encode_s(batch / steps, 1)

        # A request that has ended stays in the batch as padding.
        iterations = traffic.longest_of(batch)
        iteration_s = self._cached_iteration_s(batch, traffic.decodes / iterations) if iterations else 0

        throughput_rps = batch / (phase_s + iterations * iteration_s)
        latency_s = phase_s + traffic.tail_decodes * iteration_s
        if self._timing.has_encoder:
            return Estimate(throughput_rps, latency_s, self._ttft_s(phase_s, iteration_s), iteration_s)
        # The first step's requests have their first token, and then wait for the rest of the encode phase.
        tpot_s = iteration_s + (phase_s - step_s) / traffic.short_decodes
        return Estimate(throughput_rps, latency_s, self._ttft_s(step_s, iteration_s), tpot_s)

    def waa(self, batch: int, encode_batch: int) -> Estimate:
        """Estimates WAA, in which some workers only encode and hand their KV over to others that only decode.

        The two sides run independently, so the slower side sets the throughput, and the decoder's rows follow from
        that. The paper's B_D = B_E * S_D would hold only with one encode batch for each decode iteration.
        """
        traffic = self._traffic
        timing = self._timing
        prompts = min(encode_batch, batch)
        # Cached tokens count towards a step's limit, since they are handed over, but only uncached ones split a prompt.
        steps = max(
            1, prompts * traffic.prompt / MAX_STEP_TOKENS, min(prompts, prompts * traffic.input / MAX_STEP_TOKENS)
        )
        stage_times = timing.step(self._prompt_load(prompts / steps))
        handed_tokens = prompts / steps * traffic.input
        handover_s = steps * max(timing.handover(handed_tokens))  # of the decoder's time
        link_s = timing.link_s(handed_tokens)
        encode_s = _pipelined_s(stage_times, steps)
        until_decoding_s = encode_s + max(handover_s, link_s)
        encoder_rps = prompts / (steps * max(*stage_times, link_s))
        # Unless a request is alone, it also waits for the iteration that is under way when it reaches the decoder.
        waited_iterations = 1 if batch > 1 else 0

        @cache
        def iteration_s(rows: float) -> float:
            """Returns the time of a decode iteration, including the hand-overs that fall within it."""
            return self._iteration_s(max(1, rows)) + rows / max(1, traffic.decodes) * handover_s / prompts

        def throughput_rps(rows: float) -> float:
            request_s = until_decoding_s + (traffic.decodes + waited_iterations) * iteration_s(rows)
            return min(encoder_rps, batch / request_s)

        # By Little's law, the rows are the throughput times the time that a request decodes. Both depend on the rows.
        rows = brentq(
            lambda rows: throughput_rps(rows) * traffic.decodes * iteration_s(rows) - rows, 0, batch, rtol=1e-3
        )
        token_s = iteration_s(rows)
        latency_s = until_decoding_s + (traffic.tail_decodes + waited_iterations) * token_s
        tpot_s = token_s + (until_decoding_s - encode_s + waited_iterations * token_s) / traffic.short_decodes
        return Estimate(throughput_rps(rows), latency_s, self._ttft_s(encode_s, token_s), tpot_s)

    def mixed(self, batch: int, encode_batch: int | None, step_tokens: int | None) -> Estimate:
        """Estimates a policy whose prompts share steps with decode rows.

        The policy `iteration` limits a step by `encode_batch`, and `chunked` limits it by `step_tokens`. A *heavy* step
        carries prompt tokens, and a *light* step only decodes.
        """
        traffic = self._traffic
        steps = min(self._micro_batches, batch)  # of an iteration
        admitted, max_admitted, prompt_steps, running, heavy_share = self._mixed_flow(
            batch / steps, encode_batch, step_tokens
        )

        prompts = admitted / heavy_share  # in a heavy step; a chunk counts as its fraction of a prompt
        rows = max(0, running - admitted * prompt_steps / heavy_share)
        heavy_load = self._mixed_load(prompts, rows)
        heavy_times = self._timing.step(heavy_load)
        heavy_s = pipeline_round_s(heavy_times, steps)
        light_s = pipeline_round_s(self._timing.step(self._decode_load(max(1, running))), steps)
        bubble_s = max(0, sum(heavy_times) - light_s - (heavy_s - light_s) / steps)

        # Even heavy steps differ in size, as far as their limit allows, and the larger ones hold up the rest.
        spare_tokens = step_tokens - heavy_load.tokens if step_tokens else (max_admitted - prompts) * traffic.prompt
        largest_excess_tokens = math.sqrt(2 * math.log(steps) * prompts * 2 * traffic.prompt_pairs)
        lost_tokens = max(0, min(spare_tokens / 2, _IMBALANCE_SHARE * largest_excess_tokens))
        imbalance_s = (heavy_s - light_s) * lost_tokens / heavy_load.prompt_tokens * heavy_share ** (steps - 1)

        def iteration_s(share: float) -> float:
            """Returns the mean time of an iteration if this share of the steps is heavy."""
            # A prompt leaves a bubble in the pipeline, unless another follows close behind.
            bubbles = steps * share / prompt_steps * float((1 - share) ** (steps - 1))
            return float(light_s + share * (heavy_s - light_s + imbalance_s) + bubbles * bubble_s)

        # A request that is decoding meets only the other requests' prompts.
        others_share = heavy_share if heavy_share == 1 else heavy_share * (1 - 1 / batch)
        unlucky_share = min(1, prompt_steps * self._unlucky_prompts(others_share / prompt_steps))
        prompt_s = prompt_steps * heavy_s
        long_prompt_s = prompt_s * traffic.tail_prompt / traffic.prompt / steps if prompt_steps > 1 else prompt_s
        return Estimate(
            admitted * steps / iteration_s(heavy_share),
            prompt_s + traffic.tail_decodes * iteration_s(others_share),
            self._ttft_s(long_prompt_s, 0),
            iteration_s(unlucky_share),
        )

    def _mixed_flow(self, slots: float, encode_batch: int | None, step_tokens: int | None) -> _MixedFlow:
        """Returns the steady flow through a micro-batch that may hold `slots` requests."""
        traffic = self._traffic
        if step_tokens:
            max_admitted = step_tokens / (traffic.prompt + traffic.decodes)
            rows = min(slots - 1, max_admitted * traffic.decodes)
            prompt_steps = traffic.parts(max(1, round(step_tokens - rows)))
        else:
            max_admitted = float(encode_batch or 0)
            prompt_steps = 1.0
        request_steps = prompt_steps + traffic.decodes  # for which a request holds its slot
        admitted = min(max_admitted, MAX_STEP_TOKENS / traffic.prompt, slots / request_steps)
        heavy_share = min(1, admitted * prompt_steps)
        return _MixedFlow(admitted, max_admitted, prompt_steps, admitted * request_steps, heavy_share)

    def encode_phase_s(self, requests: float) -> float:
        """Returns the time of an encode phase, cut into steps as the batcher cuts it."""
        steps = encode_steps(requests * self._traffic.prompt, requests, len(self._timing.layout.stages))
        return self._encode_s(requests, steps)

    def _encode_per_request_s(self, requests: float) -> float:
        return self.encode_phase_s(requests) / requests

    def _encode_s(self, requests: float, steps: float) -> float:
        """Returns the time to encode prompts in equal steps that follow each other down the pipeline."""
        load = self._prompt_load(requests / steps)
        return _pipelined_s(self._timing.step(load), steps) + steps * max(self._timing.handover(load.prompt_tokens))

    def _iteration_s(self, rows: float, live_share: float = 1.0) -> float:
        """Returns the time to decode one token for every row."""
        steps = min(self._micro_batches, rows)
        return pipeline_round_s(self._timing.step(self._decode_load(rows / steps, live_share)), steps)

    @cached_property
    def _full_encode_step_s(self) -> float:
        """The time of an encode step that has the maximum number of tokens."""
        return self._encode_s(MAX_STEP_TOKENS / self._traffic.prompt, 1)

    @cached_property
    def _long_prompt_alone_s(self) -> float:
        """The time to encode a prompt of 99th-percentile length by itself, which is a lower limit on the TTFT."""
        tokens = self._traffic.tail_prompt
        steps = math.ceil(tokens / MAX_STEP_TOKENS)
        outputs = 0 if self._timing.has_encoder else 1
        load = StepLoad(1, outputs, prompt_tokens=tokens / steps, prompt_pairs=tokens * (tokens + 1) / 2 / steps)
        return _pipelined_s(self._timing.step(load), steps)

    def _ttft_s(self, encode_s: float, iteration_s: float) -> float:
        """Returns the time to the first token. An encoder-decoder model needs a decode iteration for that token."""
        encode_s = max(encode_s, self._long_prompt_alone_s)
        return encode_s + iteration_s if self._timing.has_encoder else encode_s

    def _unlucky_prompts(self, mean_prompts: float) -> float:
        """Returns the prompts per iteration that an unlucky short answer meets, given the mean per iteration.

        That is 1.5 standard deviations above the mean, for a Poisson count that is averaged over a short answer.
        """
        return mean_prompts + 1.5 * math.sqrt(mean_prompts / self._traffic.short_decodes)

    def _prompt_load(self, requests: float) -> StepLoad:
        """Returns the load of a step that encodes this many average prompts."""
        traffic = self._traffic
        outputs = 0 if self._timing.has_encoder else requests
        return StepLoad(requests, outputs, 0, 0, requests * traffic.prompt, requests * traffic.prompt_pairs)

    def _decode_load(self, rows: float, live_share: float = 1.0) -> StepLoad:
        """Returns the load of a decode step in which `live_share` of the rows are requests and the rest padding."""
        live = rows * live_share
        return StepLoad(live, rows, live, live * self._traffic.context, padding=rows - live)

    def _mixed_load(self, prompts: float, rows: float) -> StepLoad:
        """Returns the load of a step that has both average prompts and decode rows."""
        traffic = self._traffic
        return StepLoad(
            requests=rows + max(1, prompts),
            outputs=rows + prompts,
            rows=rows,
            row_pairs=rows * traffic.context,
            prompt_tokens=prompts * traffic.prompt,
            prompt_pairs=prompts * traffic.prompt_pairs,
        )


def _pipelined_s(stage_times: list[float], steps: float) -> float:
    """Returns the time until the last of several equal steps has left the pipeline."""
    return sum(stage_times) + (steps - 1) * max(stage_times)


def _sizes_to_probe(low: float, high: float) -> list[float]:
    """Returns the ends of a range and sizes between them. Costs need not be monotone, so the ends are not enough."""
    return [low, *_PROBE_SIZES[bisect(_PROBE_SIZES, low) : bisect(_PROBE_SIZES, high)], high]
