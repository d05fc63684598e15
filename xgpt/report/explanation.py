"""A plan in words and tables."""

from typing import NamedTuple

from xgpt.core.bounds import FLAGS
from xgpt.core.layout import Part, place
from xgpt.core.units import figure, format_bytes
from xgpt.planning.search.planner import Candidate, Plan
from xgpt.planning.search.space import MOST_RUNNING, requests_held
from xgpt.planning.search.timeline import busy_shares
from xgpt.planning.search.verifier import worthwhile
from xgpt.planning.simulation.replay import Work

_WORKS: dict[Work, str] = {
    "encode": "prompts",
    "decode": "decoding",
    "mixed": "both at once",
    "hand-over": "hand-overs",
}
_BOUNDS = {"latency_s": "latency", "ttft_s": "time to first token", "tpot_s": "time an output token"}


class Table(NamedTuple):
    header: tuple[str, ...]
    rows: list[tuple[object, ...]]


class Explanation(NamedTuple):
    summary: Table
    devices: Table
    policies: Table  # without rows for a stored schedule


def _workload(plan: Plan) -> str:
    workload, rate_rps = plan.problem.workload, plan.problem.bounds.rate_rps
    text = f"{workload.name}: {workload.inputs.mean():.0f} tokens in, {workload.outputs.mean():.0f} out"
    text += f"; {workload.failed} failed requests left out" * bool(workload.failed)
    text += f"; {workload.cut} of {len(workload.inputs)} too long, and cut" * bool(workload.cut)
    if own_rps := workload.rate_rps:
        text += f"; recorded at {figure(own_rps)} requests/s" + ("" if rate_rps else ", which --rate trace plans for")
    return text


def _arrivals(plan: Plan) -> str:
    workload, rate_rps = plan.problem.workload, plan.problem.bounds.rate_rps
    if not rate_rps:
        return "a full queue; delays count from a request's encoding, and --rate adds the wait before it"
    if workload.arrivals_s is None:
        return f"{figure(rate_rps)} requests/s, Poisson; delays include the queue"
    return f"{figure(rate_rps)} requests/s in the trace's pattern, at its worst stretch; delays include the queue"


def _bounds(plan: Plan) -> str:
    bounds, spare = plan.problem.bounds, plan.problem.headroom - 1
    text = ", ".join(f"{_BOUNDS[name]} {getattr(bounds, name):g} s" for name in bounds.given)
    return (
        text + f" (planned to hold if the machine runs {spare:.0%} slower)" * bool(spare and plan.choices)
        if text
        else "none"
    )


def _limit(plan: Plan) -> str:
    """Why throughput is no higher."""
    problem, best = plan.problem, plan.best
    bounds, batch = problem.bounds, best.schedule.decode_batch
    shares = {name: getattr(best.predicted, name) / getattr(bounds, name) for name in bounds.given}
    if bounds.rate_rps and bounds.rate_rps < 0.9 * best.predicted.capacity_rps:
        return f"the arrivals, which take {bounds.rate_rps / best.predicted.capacity_rps:.0%} of the capacity"
    if batch >= 0.9 * (held := requests_held(problem, best.pool)):
        return f"KV memory, which holds about {held} requests"
    if not plan.found_at or problem.pins.decode_batch:
        return f"the given decode batch of {batch}"
    if batch >= MOST_RUNNING:
        return f"the search's largest decode batch, {MOST_RUNNING}; --decode-batch allows more"
    grid, (row, column) = plan.found_at
    is_near = max(shares.values(), default=0) * problem.headroom > 0.9
    if is_near or (shares and row < worthwhile(grid, column) and not bounds.rate_rps):
        return f"--{FLAGS[max(shares, key=shares.__getitem__)]}, which holds the decode batch at {batch}"
    return "the devices' speed; a larger batch would add little"


def _busiest(busy: list[dict[Work, float]]) -> str:
    stage = max(range(len(busy)), key=lambda stage: sum(busy[stage].values()))
    parts = ", ".join(
        f"{busy[stage][work]:.0%} {name}" for work, name in _WORKS.items() if busy[stage].get(work, 0) > 0.005
    )
    return f"stage {stage}, busy {sum(busy[stage].values()):.0%} of the time" + f": {parts}" * bool(parts)


def _summary(plan: Plan, busy: list[dict[Work, float]], basis: str, needed: str | None) -> Table:
    schedule, predicted, bounds = plan.best.schedule, plan.best.predicted, plan.problem.bounds
    tail = "at p99" if bounds.sla == "requests" else "for an answer of p99 length"
    capacity = f", of {figure(predicted.capacity_rps)} with a full queue" if bounds.rate_rps else ""
    rows: list[tuple[object, ...]] = [
        ("devices", basis),
        ("workload", _workload(plan)),
        ("arrivals", _arrivals(plan)),
        ("bounds", _bounds(plan)),
        ("policy", schedule.policy),
        *schedule.controls.items(),
        ("simulated throughput", f"{figure(predicted.throughput_rps)} requests/s{capacity}"),
        ("simulated latency", f"{figure(predicted.latency_s)} s {tail}, {figure(predicted.latency_p50_s)} s at p50"),
        (
            "simulated first token",
            f"{figure(predicted.ttft_s)} s at p99, then {figure(1e3 * predicted.tpot_s)} ms a token",
        ),
        ("bottleneck", _limit(plan)),
        ("busiest", _busiest(busy)),
        ("devices needed", needed),
    ]
    return Table((), [row for row in rows if row[1]])


def _layers(part: Part) -> str:
    names = ("encoder ", "decoder " if part.encoder_layers else "")
    held = zip(names, (part.encoder_layers, part.layers), strict=True)
    return ", ".join(f"{name}{own[0]}-{own[-1]}" for name, own in held if own)


def _in_a_row(names: list[str]) -> bool:
    numbers = [int(name.rpartition(":")[2]) for name in names]
    return numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _run_of(names: list[str]) -> str:
    """cuda:0 to cuda:3 as cuda:0-3."""
    (start, _, _), (end_start, _, end) = names[0].rpartition(":"), names[-1].rpartition(":")
    if len(set(names)) == 1 or start.endswith("cpu") or (start == end_start and not _in_a_row(names)):
        return " ".join(dict.fromkeys(names))
    return f"{names[0]}-{end}" if start == end_start else f"{names[0]} to {names[-1]}"


def _devices(plan: Plan, busy: list[dict[Work, float]], names: list[str]) -> Table:
    """A row for each stage. Of many replicas, which are all alike, the first two and the last."""
    memory, best = plan.problem.memory, plan.best
    rows: list[tuple[object, ...]] = []
    for part in place(memory.spec, best.schedule):
        if part.rank or 2 < part.replica < best.schedule.replicas - 1:
            continue
        if part.replica == 2 and best.schedule.replicas > 4:
            rows += [("...",) + ("",) * 8] * (not part.stage)
            continue
        devices = _run_of(names[part.worker : part.worker + part.degree])
        sizes = map(format_bytes, (memory.weight_bytes(part), memory.kv_bytes(part, best.pool)))
        share = f"{sum(busy[part.stage].values()):.0%}"
        rows.append((part.replica, part.stage, part.role, devices, part.degree, _layers(part), *sizes, share))
    return Table(
        (
            "replica",
            "stage",
            "role",
            "devices",
            "tp",
            "layers",
            f"{memory.dtype} weights, each",
            "KV at most, each",
            "busy",
        ),
        rows,
    )


def _policies(plan: Plan) -> Table:
    def capacity(found: Candidate | None) -> float:
        return found.predicted.capacity_rps if found else 0

    rows: list[tuple[object, ...]] = []
    for policy, found in sorted(
        plan.by_policy.items(), key=lambda pair: (pair[1] is not plan.best, -capacity(pair[1]))
    ):
        if not found:
            rows.append((policy, "-", "-", "-", "none found that fits and meets the bounds"))
            continue
        share = "chosen" if found is plan.best else f"{capacity(found) / capacity(plan.best):.0%}"
        how = str(found.schedule).removeprefix(f"{policy} on ")
        rows.append((policy, figure(capacity(found)), share, figure(found.predicted.latency_s), how))
    rate = "capacity" if plan.problem.bounds.rate_rps else "requests/s"
    return Table(("each policy's best", rate, "share", "latency, s", "schedule (simulated)"), rows)


def explain(plan: Plan, basis: str, device_names: list[str], needed: str | None = None) -> Explanation:
    """`basis` names the hardware, and `needed` how much of it the rate takes."""
    busy = busy_shares(plan)
    return Explanation(_summary(plan, busy, basis, needed), _devices(plan, busy, device_names), _policies(plan))
