"""Says what speculative decoding gains in a plan, or why it gains nothing, and on which acceptance rates that rests."""

from xgpt.planning.search.planner import Plan
from xgpt.planning.simulation.speculation import SpeculativeTiming
from xgpt.planning.workloads.acceptance import AcceptanceRate

_MIN_GAIN = 1.01
_BASES = {"assumed": "assumed", "given": "given", "measured": "measured on the workload's answers"}


def speculation_gain(plan: Plan) -> float | None:
    """Returns how many times the capacity exceeds that without speculation, or None if the plan counts on none."""
    return plan.best.predicted.capacity_rps / plan.plain_rps if plan.plain_rps else None


def describe_speculation(plan: Plan) -> str:
    problem = plan.problem
    schedule = plan.best.schedule
    timing = plan.best.timing
    gain = speculation_gain(plan)
    if problem.pins.draft_tokens == 0:
        return "off, by --draft-tokens 0"
    if not schedule.draft_tokens:
        if not plan.choices:
            return "off in this schedule"
        return "off: at this batch, the others' proposals would make a request that is hard to predict miss the bounds"
    if not (gain and isinstance(timing, SpeculativeTiming)):
        if problem.acceptance.lookup.basis == "measured" or problem.acceptance.draft:
            return "no gain, since nothing of the answers is predicted"
        return "lookup is on, but no gain is counted: it can be measured only on a workload with prompts and answers"
    text = f"{gain:.2f} times the throughput without it"
    if gain < _MIN_GAIN and not schedule.priced_drafts:
        return f"{text}; without a given --draft-tokens, proposals are made only where they pay"
    if gain < _MIN_GAIN:
        rows = timing.largest_gainful_rows()
        if not rows:
            return "no gain: proposals cost these devices more than they save, so steps go without"
        if rows * schedule.micro_batches >= schedule.decode_batch:
            return "no gain in throughput, since prompts take nearly all the time"
        return (
            f"no gain with a full batch; proposals pay while up to about {rows * schedule.micro_batches} requests run"
        )
    if plan.choices and (problem.bounds.given or problem.bounds.rate_rps):
        text += "; the bounds also hold if no proposal is accepted"
    return text


def describe_acceptance(plan: Plan) -> str | None:
    acceptance = plan.problem.acceptance

    def describe(name: str, rate: AcceptanceRate) -> str:
        return f"{name} predicts {rate.mean:.0%} of the tokens ({_BASES[rate.basis]})"

    parts = [describe("the draft", acceptance.draft)] if acceptance.draft else []
    if acceptance.lookup.basis == "measured":
        parts.append(describe("lookup", acceptance.lookup))
    return "; ".join(parts) or None


def speculation_json(plan: Plan) -> dict[str, object]:
    rates = {name: rate._asdict() if rate else None for name, rate in plan.problem.acceptance._asdict().items()}
    return {"gain": speculation_gain(plan), "summary": describe_speculation(plan), "acceptance": rates}
