"""Explains a plan in tables of text, which the terminal and the HTML report share."""

from typing import NamedTuple

from xgpt.core.bounds import FLAGS
from xgpt.core.layout import Part, place
from xgpt.core.memory import Memory
from xgpt.core.schedule import PolicyName
from xgpt.core.units import figure, format_bytes
from xgpt.planning.analysis.cache_gains import cache_gains
from xgpt.planning.analysis.timeline import busy_shares
from xgpt.planning.search.planner import Plan
from xgpt.planning.search.space import MAX_DECODE_BATCH, requests_held
from xgpt.planning.search.verifier import last_worthwhile_row
from xgpt.planning.simulation.replay import Work
from xgpt.report.speculation import describe_acceptance, describe_speculation

_WORK_LABELS: dict[Work, str] = {
    "encode": "prompts",
    "decode": "decoding",
    "mixed": "both at once",
    "hand-over": "hand-overs",
}
_BOUND_LABELS = {"latency_s": "latency", "ttft_s": "time to first token", "tpot_s": "time an output token"}
_NEAR_LIMIT = 0.9  # a limit counts as reached at this fraction of it
_MIN_SHOWN_SHARE = 0.005  # a smaller share of a stage's time would be printed as 0%
_MAX_SHOWN_REPLICAS = 4  # with more replicas than this, the table of devices leaves out the middle ones

# For each stage, the fraction of the time that it spends on each kind of work.
_BusyShares = list[dict[Work, float]]


class Table(NamedTuple):
    """Holds a table that can be shown in the terminal or in HTML. An empty header means that there is none."""

    header: tuple[str, ...]
    rows: list[tuple[object, ...]]


class Explanation(NamedTuple):
    """Holds the tables that explain a plan, in the order in which the terminal shows them."""

    summary: Table  # the inputs, the chosen schedule, its predicted performance and its bottleneck
    devices: Table  # what each stage holds, and how busy it is
    cache: Table  # what the prefix cache gives, by its memory; it has no rows unless requests share prefixes
    policies: Table  # each policy's best schedule; it has no rows for a stored schedule


def explain(plan: Plan, basis: str, device_names: list[str], devices_needed: str | None = None) -> Explanation:
    """Returns the tables for a plan.

    `basis` describes the hardware and where its costs come from. `device_names` has a name for each worker.
    `devices_needed` says how many devices the arrival rate takes.
    """
    busy = busy_shares(plan)
    return Explanation(
        summary=_summary_table(plan, busy, basis, devices_needed),
        devices=_devices_table(plan, busy, device_names),
        cache=_cache_table(plan),
        policies=_policies_table(plan),
    )


def _summary_table(plan: Plan, busy: _BusyShares, basis: str, devices_needed: str | None) -> Table:
    schedule = plan.best.schedule
    predicted = plan.best.predicted
    bounds = plan.problem.bounds
    throughput = f"{figure(predicted.throughput_rps)} requests/s"
    if plan.problem.workload.replayed:
        throughput += f" until the last token, and {figure(predicted.capacity_rps)} with a queue that stays full"
    elif bounds.rate_rps:
        throughput += f", of {figure(predicted.capacity_rps)} with a full queue"
    tail = "at p99" if bounds.sla == "requests" else "for an answer of p99 length"
    latency = f"{figure(predicted.latency_s)} s {tail}, {figure(predicted.latency_p50_s)} s at p50"
    first_token = f"{figure(predicted.ttft_s)} s at p99, then {figure(1e3 * predicted.tpot_s)} ms a token"
    rows: list[tuple[str, object]] = [
        ("devices", basis),
        ("workload", _describe_workload(plan)),
        ("arrivals", _describe_arrivals(plan)),
        ("bounds", _describe_bounds(plan)),
        ("policy", schedule.policy),
        *schedule.controls.items(),
        ("simulated throughput", throughput),
        ("simulated latency", latency),
        ("simulated first token", first_token),
        ("simulated prefix cache", _describe_cache(plan)),
        ("simulated speculation", describe_speculation(plan)),
        ("acceptance", describe_acceptance(plan)),
        ("bottleneck", _describe_bottleneck(plan)),
        ("busiest", _describe_busiest_stage(busy)),
        ("devices needed", devices_needed),
    ]
    return Table(header=(), rows=[(label, value) for label, value in rows if value])


def _describe_workload(plan: Plan) -> str:
    workload = plan.problem.workload
    text = f"{workload.name}: {workload.inputs.mean():.0f} tokens in, {workload.outputs.mean():.0f} out"
    if workload.failed:
        text += f"; {workload.failed} failed requests left out"
    if workload.cut:
        text += f"; {workload.cut} of {len(workload.inputs)} too long, and cut"
    if workload.rate_rps:
        text += f"; recorded at {figure(workload.rate_rps)} requests/s"
        if not plan.problem.bounds.rate_rps:
            text += ", which --rate trace plans for"
    return text


def _describe_cache(plan: Plan) -> str | None:
    if not plan.problem.workload.prefixes:
        return None
    text = f"a hit rate of {plan.best.predicted.cache_hit_rate:.0%} of the prompts' tokens"
    if plan.problem.bounds.given and plan.choices and not plan.problem.workload.replayed:
        text += "; the bounds also hold when it is cold"
    return text


def _describe_arrivals(plan: Plan) -> str:
    rate_rps = plan.problem.bounds.rate_rps
    if not rate_rps:
        return "a full queue; delays count from a request's encoding, and --rate adds the wait before it"
    if plan.problem.workload.replayed:
        requests = len(plan.problem.workload.inputs)
        return f"the trace's {requests} requests once, at {figure(rate_rps)} a second; delays include the queue"
    if plan.problem.workload.arrivals_s is None:
        return f"{figure(rate_rps)} requests/s, Poisson; delays include the queue"
    return f"{figure(rate_rps)} requests/s in the trace's pattern, at its worst stretch; delays include the queue"


def _describe_bounds(plan: Plan) -> str:
    bounds = plan.problem.bounds
    if not bounds.given:
        return "none"
    text = ", ".join(f"{_BOUND_LABELS[name]} {getattr(bounds, name):g} s" for name in bounds.given)
    tolerated_slowdown = plan.problem.headroom - 1
    if tolerated_slowdown and plan.choices:  # a stored schedule was not searched for, and has no choices
        text += f" (planned to hold if the machine runs {tolerated_slowdown:.0%} slower)"
    return text


def _describe_bottleneck(plan: Plan) -> str:
    """Returns what keeps the throughput from being higher. The first cause that applies is named."""
    problem = plan.problem
    rate_rps = problem.bounds.rate_rps
    capacity_rps = plan.best.predicted.capacity_rps
    decode_batch = plan.best.schedule.decode_batch
    if rate_rps and rate_rps < _NEAR_LIMIT * capacity_rps:
        return f"the arrivals, which take {rate_rps / capacity_rps:.0%} of the capacity"
    pool_requests = requests_held(problem, plan.best.pool)
    if decode_batch >= _NEAR_LIMIT * pool_requests:
        return f"KV memory, which holds about {pool_requests} requests"
    if not plan.found_at or problem.pins.decode_batch:
        return f"the given decode batch of {decode_batch}"
    if decode_batch >= MAX_DECODE_BATCH:
        return f"the search's largest decode batch, {MAX_DECODE_BATCH}; --decode-batch allows more"
    bound = _limiting_bound(plan)
    if bound:
        return f"--{FLAGS[bound]}, which holds the decode batch at {decode_batch}"
    return "the devices' speed; a larger batch would add little"


def _limiting_bound(plan: Plan) -> str | None:
    """Returns the name of the bound that kept the search from choosing a larger decode batch, if one did."""
    assert plan.found_at
    bounds = plan.problem.bounds
    if not bounds.given:
        return None
    fraction_used = {name: getattr(plan.best.predicted, name) / getattr(bounds, name) for name in bounds.given}
    tightest = max(fraction_used, key=lambda name: fraction_used[name])
    if fraction_used[tightest] * plan.problem.headroom > _NEAR_LIMIT:
        return tightest
    # The rows of a grid are decode batches, in increasing order.
    grid, (row, column) = plan.found_at
    larger_batch_would_help = row < last_worthwhile_row(grid, column)
    return tightest if larger_batch_would_help and not bounds.rate_rps else None


def _describe_busiest_stage(busy: _BusyShares) -> str:
    totals = [sum(shares.values()) for shares in busy]
    stage = totals.index(max(totals))
    text = f"stage {stage}, busy {totals[stage]:.0%} of the time"
    shares = busy[stage]
    breakdown = [
        f"{shares[work]:.0%} {label}" for work, label in _WORK_LABELS.items() if shares.get(work, 0) > _MIN_SHOWN_SHARE
    ]
    return f"{text}: {', '.join(breakdown)}" if breakdown else text


def _devices_table(plan: Plan, busy: _BusyShares, device_names: list[str]) -> Table:
    """Returns a row for each stage. Replicas are all alike, so of many only the first two and the last are shown."""
    memory = plan.problem.memory
    schedule = plan.best.schedule
    weights_title = f"{memory.weight_type} weights, each"
    kv_title = "FP8 KV at most, each" if memory.kv_value_bytes == 1 else "KV at most, each"
    header = ("replica", "stage", "role", "devices", "tp", "layers", weights_title, kv_title, "busy")
    hidden_replicas = range(2, schedule.replicas - 1) if schedule.replicas > _MAX_SHOWN_REPLICAS else range(0)
    ellipsis_row = ("...", *("" for _ in header[1:]))
    rows: list[tuple[object, ...]] = []
    for part in place(memory.spec, schedule):
        if part.rank != 0:  # the first worker of a tensor-parallel stage stands for all of them
            continue
        if part.replica in hidden_replicas:
            if ellipsis_row not in rows:
                rows.append(ellipsis_row)
            continue
        rows.append(
            (
                part.replica,
                part.stage,
                part.role,
                _abbreviate_devices(device_names[part.worker : part.worker + part.degree]),
                part.degree,
                _describe_layers(part),
                _describe_weights(memory, part),
                format_bytes(memory.kv_bytes(part, plan.best.pool)),
                f"{sum(busy[part.stage].values()):.0%}",
            )
        )
    return Table(header, rows)


def _describe_weights(memory: Memory, part: Part) -> str:
    text = format_bytes(memory.weight_bytes(part))
    return f"{text}, and the draft's {format_bytes(memory.draft_bytes(part))}" if memory.draft_bytes(part) else text


def _describe_layers(part: Part) -> str:
    """Returns a worker's layers, as in "0-19", or "encoder 0-11, decoder 0-11" for a model with its own encoder."""
    ranges = []
    if part.encoder_layers:
        ranges.append(f"encoder {part.encoder_layers[0]}-{part.encoder_layers[-1]}")
    if part.layers:
        label = "decoder " if part.encoder_layers else ""
        ranges.append(f"{label}{part.layers[0]}-{part.layers[-1]}")
    return ", ".join(ranges)


def _abbreviate_devices(names: list[str]) -> str:
    """Returns the devices of a stage as a range, such as "cuda:0-3", or as a list if they do not form one."""
    listed = " ".join(dict.fromkeys(names))
    first_prefix = names[0].rpartition(":")[0]
    last_prefix, _, last_index = names[-1].rpartition(":")
    if len(set(names)) == 1 or first_prefix.endswith("cpu"):
        return listed
    if first_prefix != last_prefix:  # the stage spans several machines
        return f"{names[0]} to {names[-1]}"
    return f"{names[0]}-{last_index}" if _are_consecutive(names) else listed


def _are_consecutive(device_names: list[str]) -> bool:
    indexes = [int(name.rpartition(":")[2]) for name in device_names]
    return indexes == list(range(indexes[0], indexes[0] + len(indexes)))


def _cache_table(plan: Plan) -> Table:
    rows: list[tuple[object, ...]] = [
        (gain.memory, f"{gain.cache_hit_rate:.1%}", figure(gain.capacity_rps)) for gain in cache_gains(plan)
    ]
    return Table(("KV memory for the prefix cache", "hit rate", "requests/s with this schedule (simulated)"), rows)


def _policies_table(plan: Plan) -> Table:
    """Returns a row for each policy's best schedule: the chosen one first, and the others from fast to slow."""

    def sort_key(policy: PolicyName) -> tuple[bool, float]:
        candidate = plan.by_policy[policy]
        return candidate is not plan.best, -plan.ranked_rps(candidate) if candidate else 0

    rows = [_policy_row(plan, policy) for policy in sorted(plan.by_policy, key=sort_key)]
    rate_title = "capacity" if plan.problem.needed_rps else "requests/s"
    return Table(("each policy's best", rate_title, "share", "latency, s", "schedule (simulated)"), rows)


def _policy_row(plan: Plan, policy: PolicyName) -> tuple[object, ...]:
    candidate = plan.by_policy[policy]
    if not candidate:
        return policy, "-", "-", "-", "none found that fits and meets the bounds"
    ranked_rps = plan.ranked_rps(candidate)
    share = "chosen" if candidate is plan.best else f"{ranked_rps / plan.ranked_rps(plan.best):.0%}"
    schedule = str(candidate.schedule).removeprefix(f"{policy} on ")
    return policy, figure(ranked_rps), share, figure(candidate.predicted.latency_s), schedule
