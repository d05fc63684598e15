"""Summary statistics of a run, whether measured or simulated."""

from collections.abc import Sequence

import numpy as np


def percentile(values: Sequence[float], percent: float) -> float:
    """Returns the smallest of the values that at least `percent` percent of them do not exceed."""
    return float(np.percentile(values, percent, method="inverted_cdf"))


def summarize(
    latencies_s: Sequence[float], output_tokens: int, failed: int, elapsed_s: float, bound_s: float
) -> dict[str, float | None]:
    """Returns the fields that `--stats` and the load generator report. `latencies_s` covers completed requests."""
    completed = len(latencies_s)
    within_bound = sum(latency_s <= bound_s for latency_s in latencies_s)
    return {
        "completed": completed,
        "failed": failed,
        "throughput_rps": completed / elapsed_s if completed else 0.0,
        "output_tokens_per_s": output_tokens / elapsed_s if completed else 0.0,
        "latency_p50_s": percentile(latencies_s, 50) if completed else None,
        "latency_p99_s": percentile(latencies_s, 99) if completed else None,
        "within_bound": within_bound / completed if completed else 0.0,
    }
