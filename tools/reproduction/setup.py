"""ExeGPT's experimental setup (ASPLOS 2024, section 7.1), on the device sheets."""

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
from xgpt.planning.search.planner import Candidate, Plan, follow, plan
from xgpt.planning.simulation.closed_form import SteadyState
from xgpt.planning.workloads.distributions import tasks
from xgpt.planning.workloads.moments import Traffic
from xgpt.serving.deployment.cluster import Cluster

PAPER_POLICIES: tuple[PolicyName, ...] = ("rra", "waa-c", "waa-m")


class Scenario:
    """A model on a cluster, with a task. As in the paper, a bound is for an answer of 99th-percentile length."""

    def __init__(self, model: str, cluster: str, task: str) -> None:
        target = Cluster(Settings(model=model, cluster=cluster, workload=task, sla="length"))
        self.problem, self._task, self._devices = target.problem(), tasks()[task], target.devices
        self._degree = min(target.devices, target.sheet.machine_devices)

    def search(self, bound_s: float, sla: Sla = "length", **pins: Any) -> Plan | None:
        try:
            return plan(replace(self.problem, pins=Pins(**pins), bounds=Bounds(bound_s, sla=sla)))
        except (NoSchedule, InvalidRequest):  # WAA's second copy of the weights may not fit
            return None

    def best_of(self, policies: tuple[PolicyName, ...], bound_s: float, sla: Sla = "length") -> Candidate | None:
        """The paper has no replicas."""
        plans = filter(None, (self.search(bound_s, sla, policy=policy, replicas=1) for policy in policies))
        return max((found.best for found in plans), key=lambda best: best.predicted.throughput_rps, default=None)

    def simulate(self, schedule: Schedule) -> Candidate:
        return follow(self.problem, schedule).best

    def machine_stages(self) -> tuple[Stage, ...]:
        """Tensor parallelism inside each machine, and a pipeline across them."""
        shares = even_shares(self.problem.memory.spec.layers, self._devices // self._degree)
        return tuple(Stage(layers=layers, tp=self._degree) for layers in shares)

    def _static(self, batch: int) -> Schedule:
        stages = self.machine_stages()
        return Schedule(policy="static", stages=stages, decode_batch=batch, micro_batches=len(stages))

    def _static_latencies_s(self, output: int) -> dict[int, float]:
        """By batch, in closed form, up to the largest that has room for requests of the greatest lengths."""
        one, workload = self.simulate(self._static(1)), self.problem.workload
        most = min(8192, one.pool.tokens // (self._task.input.longest + self._task.output.longest))
        alike = replace(workload, outputs=np.full_like(workload.outputs, output))
        steady = SteadyState(Traffic(alike, has_encoder=one.timing.has_encoder), one.timing, len(one.schedule.stages))
        return {batch: steady.static(batch, None).latency_s for batch in (1, 2, *range(4, most + 1, 4))}

    @cached_property
    def bounds_s(self) -> list[float]:
        """The bottom 10%, 30% and 70% of FasterTransformer's latencies over its batch sizes, and no bound."""
        latencies_s = list(self._static_latencies_s(round(self.problem.traffic.tail_decodes) + 1).values())[2:]
        return [*np.percentile(latencies_s, [10, 30, 70]).tolist(), math.inf]

    def baseline(self, bound_s: float) -> Candidate | None:
        """FasterTransformer must meet the bound with an answer of the greatest length."""
        within = [
            batch for batch, own_s in self._static_latencies_s(self._task.output.longest).items() if own_s <= bound_s
        ]
        return self.simulate(self._static(max(within))) if within else None
