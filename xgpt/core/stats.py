"""How a run is summed up, whether it was measured or simulated."""

from collections.abc import Sequence

import numpy as np


def percentile(values: Sequence[float], share: float) -> float:
    """The least value that at least `share` percent of the values do not exceed."""
    return float(np.percentile(values, share, method="inverted_cdf"))


def summarize(
    latencies_s: Sequence[float], output_tokens: int, failed: int, elapsed_s: float, bound_s: float
) -> dict[str, float | None]:
    """The fields of `--stats` and of the load generator. Latencies are those of completed requests."""
    done = len(latencies_s)
    return {
        "completed": done,
        "failed": failed,
        "throughput_rps": done / elapsed_s if done else 0.0,
        "output_tokens_per_s": output_tokens / elapsed_s if done else 0.0,
        "latency_p50_s": percentile(latencies_s, 50) if done else None,
        "latency_p99_s": percentile(latencies_s, 99) if done else None,
        "within_bound": sum(latency <= bound_s for latency in latencies_s) / done if done else 0.0,
    }
