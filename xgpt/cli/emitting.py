"""Implements `xgpt plan --emit vllm`: vLLM's command line, beside what xgpt's own best schedule would add."""

from contextlib import suppress
from dataclasses import asdict
from typing import NamedTuple

from xgpt.core.errors import InvalidRequest, NoSchedule
from xgpt.planning.search.planner import Candidate, Plan
from xgpt.serving.deployment.cluster import Cluster
from xgpt.serving.deployment.vllm import Command, command_for


class Emitted(NamedTuple):
    """Holds the command, and xgpt's best schedule on the same devices with its gain in throughput."""

    command: Command
    own: Candidate | None  # None if only divided experts fit or meet the bounds
    gain: float

    def remarks(self) -> list[str]:
        """Returns the sentences that follow the command."""
        servers = self.command.servers
        sentences = [f"Run {servers} of these, each on its own GPUs, behind one load balancer."] if servers > 1 else []
        own = "is no faster"
        if self.own and round(self.gain, 2) > 0:
            own = f"would add {self.gain:.0%}: {self.own.schedule}"
        return [*sentences, f"Simulated with the same kernels, xgpt's best schedule {own}. xgpt has not run on a GPU."]

    def json(self) -> dict[str, object]:
        own = self.own and {
            "schedule": self.own.schedule.model_dump(mode="json"),
            "predicted": asdict(self.own.predicted),
            "simulated_gain": self.gain,
        }
        return {"command": self.command.line, "servers": self.command.servers, "xgpt": own}


def emit(cluster: Cluster, plan: Plan) -> Emitted:
    """Words vLLM's plan, and plans again without its limits."""
    candidates = [] if plan.best.timing.steps_together else [plan.best]  # xgpt can run all others of vLLM's too
    with suppress(NoSchedule, InvalidRequest):
        candidates.append(cluster.without_limits().plan_as_given().best)
    own = max(candidates, key=plan.ranked_rps, default=None)
    gain = plan.ranked_rps(own) / plan.ranked_rps(plan.best) - 1 if own else 0.0
    return Emitted(command_for(plan, cluster.settings, cluster.sheet), own, gain)
