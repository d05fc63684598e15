"""Models ExeGPT's experimental setup (ASPLOS 2024, section 7.1) on the device sheets."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from xgpt.core.bounds import Bounds
from xgpt.core.errors import InvalidRequest, NoSchedule
from xgpt.core.layout import Stage, even_shares
from xgpt.core.schedule import PolicyName, Schedule
from xgpt.core.settings import Pins, Settings, Sla
from xgpt.planning.search.planner import Candidate, Plan, plan, simulate_schedule
from xgpt.planning.simulation.closed_form import SteadyState
from xgpt.planning.workloads.distributions import tasks
from xgpt.planning.workloads.moments import WorkloadMoments
from xgpt.serving.deployment.cluster import Cluster

WAA_POLICIES: tuple[PolicyName, ...] = ("waa-c", "waa-m")
PAPER_POLICIES: tuple[PolicyName, ...] = ("rra", *WAA_POLICIES)
_MAX_BASELINE_BATCH = 8192


def throughput_rps(candidate: Candidate | None) -> float:
    """Returns the simulated throughput, or 0 if no schedule was found."""
    return candidate.predicted.throughput_rps if candidate else 0.0


class Scenario:
    """A model on a cluster, with a task. As in the paper, a bound applies to an answer of 99th-percentile length.

    The paper's baseline is FasterTransformer, which is modelled by the static policy.
    """

    def __init__(self, model: str, cluster: str, task: str) -> None:
        target = Cluster(Settings(model=model, cluster=cluster, workload=task, sla="length"))
        self.problem = target.problem()
        self._task = tasks()[task]
        self._devices = target.devices
        self._devices_per_machine = min(target.devices, target.sheet.machine_devices)

    def search(self, bound_s: float, sla: Sla = "length", **pins: Any) -> Plan | None:
        """Returns the best plan with these control variables pinned, or None if none fits or meets the bound."""
        try:
            return plan(replace(self.problem, pins=Pins(**pins), bounds=Bounds(bound_s, sla=sla)))
        except (NoSchedule, InvalidRequest):  # WAA's second copy of the weights may not fit
            return None

    def best_of(self, policies: tuple[PolicyName, ...], bound_s: float, sla: Sla = "length") -> Candidate | None:
        """Returns the best schedule of any of these policies. Like the paper, it uses no replicas."""
        plans = [self.search(bound_s, sla, policy=policy, replicas=1) for policy in policies]
        candidates = [policy_plan.best for policy_plan in plans if policy_plan]
        return max(candidates, key=throughput_rps, default=None)

    def simulate(self, schedule: Schedule) -> Candidate:
        return simulate_schedule(self.problem, schedule).best

    def stage_per_machine(self) -> tuple[Stage, ...]:
        """Returns the baseline's stages: tensor parallelism inside each machine, and a pipeline across machines."""
        machines = self._devices // self._devices_per_machine
        shares = even_shares(self.problem.memory.spec.layers, machines)
        return tuple(Stage(layers=layers, tp=self._devices_per_machine) for layers in shares)

    def _baseline_schedule(self, batch: int) -> Schedule:
        stages = self.stage_per_machine()
        return Schedule(policy="static", stages=stages, decode_batch=batch, micro_batches=len(stages))

    def _baseline_latencies_s(self, output_tokens: int) -> dict[int, float]:
        """Returns the baseline's closed-form latency by batch size, if every answer has `output_tokens` tokens.

        The sizes are 1, 2 and the multiples of 4, as far as requests of the task's maximum length fit in memory.
        """
        smallest = self.simulate(self._baseline_schedule(1))
        longest_request = self._task.input.longest + self._task.output.longest
        max_batch = min(_MAX_BASELINE_BATCH, smallest.pool.tokens // longest_request)
        workload = self.problem.workload
        equal_outputs = replace(workload, outputs=np.full_like(workload.outputs, output_tokens))
        traffic = WorkloadMoments(equal_outputs, has_encoder=smallest.timing.has_encoder)
        steady_state = SteadyState(traffic, smallest.timing, len(smallest.schedule.stages))
        return {batch: steady_state.static(batch, None).latency_s for batch in (1, 2, *range(4, max_batch + 1, 4))}

    @cached_property
    def bounds_s(self) -> list[float]:
        """The paper's four latency bounds.

        They are the 10th, 30th and 70th percentile of the baseline's latencies over batch sizes from 4, and no bound.
        """
        p99_output_tokens = round(self.problem.traffic.tail_decodes) + 1
        latency_by_batch = self._baseline_latencies_s(p99_output_tokens)
        latencies_s = [latency_s for batch, latency_s in latency_by_batch.items() if batch >= 4]
        return [*np.percentile(latencies_s, [10, 30, 70]).tolist(), math.inf]

    def baseline(self, bound_s: float) -> Candidate | None:
        """Returns the baseline with the largest batch that meets the bound even for the task's longest answer."""
        latency_by_batch = self._baseline_latencies_s(self._task.output.longest)
        batches = [batch for batch, latency_s in latency_by_batch.items() if latency_s <= bound_s]
        return self.simulate(self._baseline_schedule(max(batches))) if batches else None
