"""Multi-step decoding: a worker runs several decode iterations for one message from the head.

A short step would otherwise spend much of its time on the round trip through the head. The cost is that a request
which arrives meanwhile waits, and that tokens reach their clients a few at a time.
"""

import math

from xgpt.batching.load import StepTiming, load_of
from xgpt.batching.steps import Step
from xgpt.core.layout import Layout

TARGET_S = 0.06  # how long one message should keep the worker busy
MAX_ITERATIONS = 8
_MIN_TTFT_S = 40 * TARGET_S  # under a tighter bound on the first token, arrivals cannot afford the wait


def is_possible(layout: Layout, *, has_gpus: bool, ttft_s: float) -> bool:
    """Returns whether a layout may use multi-step decoding. Each replica must be one CPU worker."""
    return layout.workers == layout.replicas and not has_gpus and ttft_s >= _MIN_TTFT_S


def mean_iterations(step_s: float) -> float:
    """Returns how many iterations of that length share one round trip, as a smooth function for the cost model."""
    return min(MAX_ITERATIONS, max(1, TARGET_S / step_s))


def wanted_iterations(step: Step, timing: StepTiming) -> int:
    """Returns how many iterations a decode step should run, as far as its time and its requests are concerned."""
    iterations: float = min(MAX_ITERATIONS, math.ceil(TARGET_S / timing.step(load_of(step))[0]))
    if iterations == 1:
        return 1
    for sequence in step.sequences:
        if sequence.single_step:
            return 1
        iterations = min(iterations, sequence.max_step_gain)
    return int(iterations)
