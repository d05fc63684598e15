"""Simulates the four schedules of the paper's case study: OPT 13B on four A40s, with task S."""

import math
from typing import NamedTuple

from reproduction.scenario import PAPER_POLICIES, Scenario, throughput_rps
from xgpt.cli.tables import print_table
from xgpt.core.units import figure
from xgpt.planning.search.planner import Candidate


class PublishedSchedule(NamedTuple):
    """Holds the schedule that the paper chose for one bound, and what the paper measured with it."""

    bound_s: float
    encode_batch: int
    decode_iterations: int | None  # None for a WAA schedule; the others are RRA
    latency_s: float
    throughput_rps: float


PUBLISHED_SCHEDULES = [
    PublishedSchedule(3.1, 4, None, 3.01, 22.41),
    PublishedSchedule(5.9, 10, None, 4.11, 23.76),
    PublishedSchedule(11.5, 52, 13, 10.23, 25.23),
    PublishedSchedule(math.inf, 49, 7, 16.87, 26.15),
]


def _simulate_published(scenario: Scenario, published: PublishedSchedule) -> Candidate:
    encode_batch = published.encode_batch
    if published.decode_iterations:
        plan = scenario.search(
            math.inf,
            policy="rra",
            tp="4",
            encode_batch=encode_batch,
            decode_iterations=published.decode_iterations,
            decode_batch=round(encode_batch * scenario.problem.traffic.cycles(published.decode_iterations)),
        )
    else:  # the paper gives no decode batch for WAA, so the search chooses it
        plan = scenario.search(published.bound_s, policy="waa-c", tp="2", replicas=1, encode_batch=encode_batch)
    assert plan
    return plan.best


def _comparison_text(published: float, simulated: float) -> str:
    return f"{published} / {figure(simulated)} ({simulated / published - 1:+.0%})"


def print_case_study() -> None:
    """Prints each schedule's published and simulated figures, and the schedule that xgpt's search prefers."""
    scenario = Scenario("opt-13b", "a40:4", "S")
    rows = []
    for published in PUBLISHED_SCHEDULES:
        simulated = _simulate_published(scenario, published)
        searched = scenario.best_of(PAPER_POLICIES, published.bound_s)
        assert searched
        rows.append(
            (
                published.bound_s,
                simulated.schedule,
                _comparison_text(published.latency_s, simulated.predicted.latency_s),
                _comparison_text(published.throughput_rps, throughput_rps(simulated)),
                f"{figure(throughput_rps(searched))}: {searched.schedule}",
            )
        )
    print("OPT 13B on task S, with the paper's schedules: published / simulated")
    print_table(rows, ("bound", "schedule", "latency, s", "requests/s", "our best of RRA and WAA"))
    print(f"Its bounds by the paper's rule: {', '.join(map(figure, scenario.bounds_s[:3]))} s\n")
