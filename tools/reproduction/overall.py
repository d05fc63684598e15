"""Repeats the paper's main experiment: throughput against FasterTransformer, over models, clusters and tasks."""

from concurrent.futures import ProcessPoolExecutor
from statistics import fmean, median
from typing import NamedTuple

from reproduction.scenario import PAPER_POLICIES, Scenario, throughput_rps
from xgpt.cli.tables import print_table
from xgpt.core.schedule import PolicyName
from xgpt.core.units import figure

# The paper's two groups of models, each model with its cluster.
SMALL_MODELS = [("t5-11b", "a40:8"), ("opt-13b", "a40:4"), ("gpt3-39b", "a40:16"), ("gpt3-101b", "a100-80gb:16")]
LARGE_MODELS = [
    ("gpt3-101b", "a100-80gb:16"),
    ("gpt3-175b", "a100-80gb:16"),
    ("gpt3-175b", "a40:32"),
    ("gpt3-341b", "a40:48"),
]
FURTHER_POLICIES: tuple[PolicyName, ...] = ("chunked", "iteration", "prefill-first")  # not in the paper

ScenarioKey = tuple[str, str, str]  # a model, a cluster and a task


class Speedups(NamedTuple):
    """Holds the throughputs under one latency bound, each as a multiple of the baseline's."""

    bound_s: float
    best_paper_policy: str  # "rra" or "waa"
    paper_policies: float
    all_policies: float
    with_replicas: float
    searched_static: float


_ROW_TITLES = {  # by field of Speedups
    "paper_policies": "RRA or WAA",
    "all_policies": "all policies",
    "with_replicas": "all policies, with replicas",
    "searched_static": "static, searched like the others",
}


def _speedups_under(scenario: Scenario, bound_s: float, further_policies: tuple[PolicyName, ...]) -> Speedups | None:
    """Returns None if the baseline or a search finds no schedule within the bound."""
    baseline = scenario.baseline(bound_s)
    paper_best = scenario.best_of(PAPER_POLICIES, bound_s)
    if not (baseline and paper_best):
        return None
    unpinned = scenario.search(bound_s)
    if not unpinned:
        return None
    baseline_rps = throughput_rps(baseline)
    paper_rps = throughput_rps(paper_best)
    further_rps = throughput_rps(scenario.best_of(further_policies, bound_s))
    return Speedups(
        bound_s,
        best_paper_policy=paper_best.schedule.policy.partition("-")[0],
        paper_policies=paper_rps / baseline_rps,
        all_policies=max(paper_rps, further_rps) / baseline_rps,
        with_replicas=throughput_rps(unpinned.best) / baseline_rps,
        searched_static=throughput_rps(unpinned.by_policy["static"]) / baseline_rps,
    )


def _scenario_speedups(model: str, cluster: str, task: str) -> list[Speedups | None]:
    """Returns the speedups under each of the paper's four bounds. The last entry is for no bound."""
    scenario = Scenario(model, cluster, task)
    # A model with an encoder cannot split its prompts into chunks.
    further_policies = tuple(policy for policy in FURTHER_POLICIES if (model, policy) != ("t5-11b", "chunked"))
    return [_speedups_under(scenario, bound_s, further_policies) for bound_s in scenario.bounds_s]


def _cell_text(speedups: Speedups | None) -> str:
    if not speedups:
        return "-"
    return f"{speedups.paper_policies:.2f} {speedups.best_paper_policy} ({figure(speedups.bound_s)})"


def _print_summary(
    results: dict[ScenarioKey, list[Speedups | None]], small: list[ScenarioKey], large: list[ScenarioKey]
) -> None:
    """Prints the speedups over each group of scenarios for which the paper publishes a mean."""
    groups = {
        "all": [cell for cells in results.values() for cell in cells if cell],
        "11B to 101B": [cell for key in small for cell in results[key] if cell],
        "101B to 341B": [cell for key in large for cell in results[key] if cell],
        "the same, no bound": [cell for key in large for cell in results[key][-1:] if cell],
    }
    rows: list[tuple[object, ...]] = [("cells", *map(len, groups.values())), ("published mean", 2.9, 2, 3.2, 2.2)]
    for field, title in _ROW_TITLES.items():
        texts = []
        for cells in groups.values():
            speedups = [getattr(cell, field) for cell in cells]
            texts.append(f"{fmean(speedups):.2f} ({median(speedups):.2f}; {max(speedups):.1f})")
        rows.append((title, *texts))
    print_table(rows, ("mean (median; max)", *groups))


def print_overall() -> None:
    """Prints every scenario's speedups over FasterTransformer, and then their means beside the published ones."""
    small = [(model, cluster, task) for model, cluster in SMALL_MODELS for task in ("S", "T", "C1")]
    large = [(model, cluster, task) for model, cluster in LARGE_MODELS for task in ("G", "C1", "C2")]
    with ProcessPoolExecutor() as pool:
        futures = {key: pool.submit(_scenario_speedups, *key) for key in dict.fromkeys(small + large)}
        results = {key: future.result() for key, future in futures.items()}
    print("Simulated: the better of RRA and WAA, in multiples of FasterTransformer's throughput (bound in s)")
    rows = [(*key, *map(_cell_text, cells)) for key, cells in results.items()]
    print_table(rows, ("model", "cluster", "task", "10%", "30%", "70%", "none"))
    _print_summary(results, small, large)
