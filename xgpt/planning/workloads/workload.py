"""The workload type: the input and output lengths of a list of requests, and optionally their times and prefixes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from xgpt.core.memory import Memory
from xgpt.core.model import ModelSpec
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.planning.workloads.acceptance import SampleText
from xgpt.planning.workloads.prefixes import Prefix, Reuse, hits_in_turn, measure_reuse

Lengths = NDArray[np.int64]

SAMPLE_SIZE = 400  # the number of requests that represent a distribution or a long trace
_MAX_UNSAMPLED = 500  # a workload of up to this many requests is simulated as it is
_MAX_CONSECUTIVE = 2000  # the number of requests that represent a longer workload with shared prefixes
_ABRIDGED_PAGES = 32  # `abridged` saves time with larger pages, of which a mean prompt has at least so many
_MIN_HIT_RATE = 0.01  # less sharing is not worth the time that simulating the cache takes


@dataclass(frozen=True, eq=False)
class Workload:
    """Holds the requests that a plan is made for. Each array has one entry for each request."""

    name: str
    inputs: Lengths
    outputs: Lengths
    endless: bool = True  # traffic like this keeps coming; if false, these requests are the whole job
    open_ended: NDArray[np.bool_] | None = None  # true where the output length is only an upper limit
    arrivals_s: NDArray[np.float64] | None = None  # sorted, and starting at 0
    failed: int = 0  # the number of failed requests in the trace, which were left out
    cut: int = 0  # the number of requests that `clipped` shortened
    prefixes: Sequence[Prefix] | None = None  # None if the requests are not known to have anything in common
    cold_every: int = 0  # if set, the prefix cache loses its contents after every so many requests
    texts: Sequence[SampleText] = ()  # of some requests, in random order, if the trace has prompts and answers
    replayed: bool = False  # whether the requests run once, at their own times, instead of standing for endless traffic

    @cached_property
    def max_request_tokens(self) -> int:
        """Returns the maximum number of tokens that a request keeps in KV. Its last output token is never stored."""
        return int((self.inputs + self.outputs).max()) - 1

    @property
    def rate_rps(self) -> float | None:
        """Returns the mean arrival rate, or None without arrival times."""
        if self.arrivals_s is None:
            return None
        return (len(self.arrivals_s) - 1) / float(self.arrivals_s[-1])

    def clipped(self, max_tokens: int, max_input: int | None = None) -> "Workload":
        """Returns a copy in which no request keeps more than `max_tokens` in KV, and no input exceeds `max_input`.

        The input and the output of a request that is too long shrink in proportion.
        """
        scale = np.minimum(1, (max_tokens + 1) / (self.inputs + self.outputs))
        inputs = (self.inputs * scale).astype(np.int64).clip(1, min(max_tokens, max_input or max_tokens))
        outputs = np.minimum(self.outputs, max_tokens + 1 - inputs)
        shortened = (inputs != self.inputs) | (outputs != self.outputs)
        prefixes = self.prefixes and [
            prefix._replace(tokens=min(prefix.tokens, tokens)) if is_shortened else prefix
            for prefix, tokens, is_shortened in zip(self.prefixes, inputs.tolist(), shortened.tolist(), strict=True)
        ]
        return replace(self, inputs=inputs, outputs=outputs, cut=int(shortened.sum()), prefixes=prefixes)

    def for_memory(self, memory: Memory) -> "Workload":
        """Returns the workload without its prefixes if there is no prefix cache, or if that would hardly ever hit."""
        if not self.prefixes:
            return self
        if memory.caches_prefixes:
            prompt_tokens = sum(prompt for prompt, _ in self.sample)
            if sum(self.reuse(memory.page_tokens).of_any) >= _MIN_HIT_RATE * prompt_tokens:
                return self
        return replace(self, prefixes=None)

    def reuse(self, page_tokens: int) -> Reuse:
        """Returns how many tokens each request of the sample shares with earlier ones."""
        if not self.prefixes:
            return Reuse([0] * len(self.sample), [0] * len(self.sample))
        return measure_reuse(self.sample, self.prefixes[self.consecutive_rows], page_tokens)

    def abridged(self, page_tokens: int, cache_tokens: int) -> "Workload":
        """Returns endless traffic that is quicker to simulate, and has about the same hits in a cache of this size.

        Its lengths are the sample that the workload would have without prefixes. Each of its requests gets the hit of
        the real request at the same percentile of input length.
        """
        if not (self.prefixes and self.endless):
            return self
        hits = self.prefixes[self.consecutive_rows]
        if not hits[0].is_hit:
            page_tokens *= max(1, int(self.inputs.mean()) // (_ABRIDGED_PAGES * page_tokens))
            hits = hits_in_turn(self.sample, hits, page_tokens, cache_tokens)
        inputs, outputs = np.array(replace(self, prefixes=None).sample).T
        quantiles = (np.argsort(np.argsort(inputs, kind="stable")) + 0.5) / len(inputs)
        by_input = np.argsort(self.inputs[self.consecutive_rows], kind="stable")
        chosen = [hits[row] for row in by_input[(quantiles * len(hits)).astype(int)]]
        prefixes = [
            hit._replace(tokens=min(hit.tokens, tokens)) for hit, tokens in zip(chosen, inputs.tolist(), strict=True)
        ]
        return Workload(self.name, inputs, outputs, prefixes=prefixes)

    def fitted(self, spec: ModelSpec, pool_tokens: int) -> "Workload":
        """Returns a copy in which every request fits both the model's context and the KV pool."""
        max_tokens = min(spec.context, pool_tokens)
        if spec.encoder_layers:
            # The decoder's start token takes a KV slot too, and the encoder must see a whole prompt in one step.
            return self.clipped(max_tokens - 1, MAX_STEP_TOKENS)
        return self.clipped(max_tokens)

    def scenarios(self) -> list["Workload"]:
        """Returns this workload and, if outputs may end early, a variant in which nine in ten of those do.

        The variant is the harder case for a latency bound: more prompts enter while one long answer is decoded.
        """
        if self.open_ended is None or not self.open_ended.any():
            return [self]
        ends_early = self.open_ended & (np.arange(len(self.outputs)) % 10 != 0)
        fractions = np.random.default_rng(0).uniform(0, 0.2, len(ends_early))
        outputs = np.where(ends_early, 1 + fractions * self.outputs, self.outputs).astype(np.int64)
        return [self, replace(self, outputs=outputs)]

    @cached_property
    def consecutive_rows(self) -> slice:
        """Returns all rows or, of long traffic, the stretch whose lengths are most like those of the whole."""
        if not self.endless or len(self.inputs) <= _MAX_CONSECUTIVE:
            return slice(None)

        def log_moments(rows: slice) -> NDArray[np.float64]:
            lengths = np.array([self.inputs[rows], self.outputs[rows]])
            return np.log([lengths.mean(1), np.percentile(lengths, 99, axis=1)])

        whole = log_moments(slice(None))
        starts = np.linspace(0, len(self.inputs) - _MAX_CONSECUTIVE, 50).astype(int).tolist()
        stretches = (slice(start, start + _MAX_CONSECUTIVE) for start in starts)
        return min(stretches, key=lambda rows: np.abs(log_moments(rows) - whole).sum())

    @cached_property
    def sample(self) -> list[tuple[int, int]]:
        """Returns the (input, output) lengths that are simulated.

        These are all requests of a job or a short workload, and `SAMPLE_SIZE` representative ones of any other. With
        prefixes they are the `consecutive_rows`, since requests that are picked from all over would share less.
        """
        inputs = self.inputs
        outputs = self.outputs
        if self.prefixes:
            inputs = inputs[self.consecutive_rows]
            outputs = outputs[self.consecutive_rows]
        elif self.endless and len(inputs) > _MAX_UNSAMPLED:
            inputs, outputs = _stratified_sample(inputs, outputs)
            inputs = np.minimum(
                inputs, self.max_request_tokens + 1 - outputs
            )  # no pair may exceed the longest real request
        return list(zip(inputs.tolist(), outputs.tolist(), strict=True))

    def summary(self) -> dict[str, object]:
        """Returns the workload's description for JSON output."""
        return {
            "name": self.name,
            "mean_input": float(self.inputs.mean()),
            "mean_output": float(self.outputs.mean()),
            "requests": len(self.inputs),
            "failed": self.failed,
            "past_context": self.cut,
            "rate_rps": self.rate_rps,
        }


def _stratified_sample(inputs: Lengths, outputs: Lengths) -> tuple[Lengths, Lengths]:
    """Returns `SAMPLE_SIZE` input and output lengths that keep the means and the correlation of the given ones.

    Inputs and outputs are each sorted and split into equal strata, and each stratum contributes its mean length.
    One real request from each output stratum then decides which input stratum that is paired with.
    """
    output_strata = _split_evenly(np.lexsort((inputs, outputs)))  # each holds indices of requests
    mean_outputs = np.array([round(outputs[stratum].mean()) for stratum in output_strata])
    mean_inputs = np.array([round(stratum.mean()) for stratum in _split_evenly(np.sort(inputs))])

    representatives = []
    for number, stratum in enumerate(output_strata):
        # Steps of the golden ratio spread the chosen quantiles of input length evenly.
        quantile = (0.5 + number * (5**0.5 - 1) / 2) % 1
        by_input = stratum[np.argsort(inputs[stratum], kind="stable")]
        representatives.append(by_input[int(quantile * len(stratum))])
    input_ranks = np.argsort(np.argsort(inputs[representatives], kind="stable"))

    order = np.random.default_rng(0).permutation(SAMPLE_SIZE)
    return mean_inputs[input_ranks][order], mean_outputs[order]


def _split_evenly(values: Lengths) -> list[Lengths]:
    """Splits the values into `SAMPLE_SIZE` consecutive slices, whose sizes differ by at most one."""
    return [
        values[index * len(values) // SAMPLE_SIZE : (index + 1) * len(values) // SAMPLE_SIZE]
        for index in range(SAMPLE_SIZE)
    ]
