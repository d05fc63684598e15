"""Chooses the finalists: those of the closed form's candidates that are worth the event simulator's time.

Every function here takes the candidates in order of falling estimated throughput, and leaves its results in the
verifier.
"""

from xgpt.core.schedule import PolicyName
from xgpt.planning.search.candidates import GridCandidate, first_tied_column
from xgpt.planning.search.grid import Grid
from xgpt.planning.search.ladder import is_short_job
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.shapes import policies
from xgpt.planning.search.verifier import SimulatedPoint, Verifier

FIRST_TRIES = 4  # this many finalists are enough to show whether any will pass
EXTRA_FINALISTS = 6  # the maximum besides each policy's best
TOP_RANKS = 3  # the candidates at this many top ranks get extra attention, whatever their traits
# Two shares of the best throughput so far, which a schedule must reach to deserve more simulation.
WIDE_MARGIN = 0.9
NARROW_MARGIN = 0.97


def verify_until_one_passes(verifier: Verifier, problem: Problem, candidates: list[GridCandidate]) -> None:
    """Simulates the first few finalists, and stops as soon as a schedule passes.

    The closed form ignores the time in the waiting queue, so they may all fail. Then the nearest miss is tried with
    other columns, and its policy on other arrangements of the workers.
    """
    bounds = problem.tight_bounds
    for finalist in _finalists(candidates)[:FIRST_TRIES]:
        verifier.tune_batch(finalist.grid, first_tied_column(finalist, bounds))
        if verifier.best():
            return
    if not bounds.given:
        return
    if nearest := verifier.nearest_miss():
        verifier.tune_column(nearest)
    if nearest := verifier.nearest_miss():  # tuning may have found a nearer one
        _, column = nearest.point
        for grid in _sibling_grids(nearest.grid, candidates)[:FIRST_TRIES]:
            if verifier.best():
                return
            verifier.tune_batch(grid, min(column, grid.last_column))


def verify_finalists(verifier: Verifier, problem: Problem, candidates: list[GridCandidate]) -> None:
    """Simulates each policy's best candidate and the other finalists that could still win, and tunes the best."""
    bounds = problem.tight_bounds
    # The closed form estimates throughput better than delays, so without bounds its ranking can be trusted more.
    margin = WIDE_MARGIN if bounds.given else NARROW_MARGIN
    verified_policies: set[PolicyName] = set()
    for finalist in _finalists(candidates):
        best_rps = min(verifier.best_rps(), candidates[0].throughput_rps)
        if finalist.grid.policy not in verified_policies or finalist.throughput_rps >= margin * best_rps:
            verified_policies.add(finalist.grid.policy)
            verifier.tune_batch(finalist.grid, first_tied_column(finalist, bounds))
    for start in _worth_other_columns(verifier, problem, candidates):
        verifier.tune_column(start)


def _finalists(candidates: list[GridCandidate]) -> list[GridCandidate]:
    """Returns each policy's best candidate, followed by those that rank at the top or arrange the workers anew."""
    policy_bests: dict[PolicyName, GridCandidate] = {}
    for candidate in candidates:
        policy_bests.setdefault(candidate.grid.policy, candidate)
    finalists = list(policy_bests.values())
    covered_traits = set().union(*(finalist.grid.traits for finalist in finalists))
    for rank, candidate in enumerate(candidates):
        if len(finalists) == len(policy_bests) + EXTRA_FINALISTS:
            break
        if candidate not in finalists and (rank < TOP_RANKS or candidate.grid.traits - covered_traits):
            finalists.append(candidate)
            covered_traits |= candidate.grid.traits
    return finalists


def _sibling_grids(grid: Grid, candidates: list[GridCandidate]) -> list[Grid]:
    """Returns other grids of the same policy: the best for each arrangement of the workers."""
    by_traits: dict[frozenset[object], Grid] = {}
    for _, other, _ in candidates:
        if other.policy == grid.policy and other is not grid:
            by_traits.setdefault(frozenset(other.traits), other)
    return list(by_traits.values())


def _worth_other_columns(verifier: Verifier, problem: Problem, candidates: list[GridCandidate]) -> list[SimulatedPoint]:
    """Returns the simulated points whose neighbouring columns could hold a better schedule.

    These are the best points of the two best policies, or of the best one if there are no bounds. A top finalist joins
    them if its estimate is far above anything simulated, since another column may do much better there. So does
    RRA's best on a short job under a bound, since the closed form misjudges one encode phase for a whole batch.
    """
    best_rps = verifier.best_rps()
    policy_bests = [best for policy in policies(problem.memory.spec, problem.pins) if (best := verifier.best(policy))]
    policy_bests.sort(key=lambda best: -best.trial.throughput_rps)
    count = 2 if problem.tight_bounds.given else 1
    starts = [best for best in policy_bests[:count] if best.trial.throughput_rps >= NARROW_MARGIN * best_rps]
    for estimated_rps, grid, _ in _finalists(candidates)[:TOP_RANKS]:
        if WIDE_MARGIN * estimated_rps > best_rps and all(start.grid is not grid for start in starts):
            starts += verifier.points_of(grid)[:1]
    if problem.tight_bounds.given and is_short_job(problem):
        rra_best = verifier.best("rra")
        if rra_best and all(start.grid is not rra_best.grid for start in starts):
            starts.append(rra_best)
    return starts
