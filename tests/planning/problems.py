"""Made-up machines for the planner to work on."""

import math
import random
from dataclasses import dataclass

from tests.support import tiny_spec
from xgpt.core.memory import Memory
from xgpt.core.settings import Pins
from xgpt.planning.space import Problem
from xgpt.planning.workload import named_workload


@dataclass(frozen=True)
class Roofline:
    """A layer takes as long as reading its weights or as its arithmetic, give or take a ripple."""

    read_s: float = 3e-4
    token_s: float = 4e-5
    pair_s: float = 3e-8
    overhead_s: float = 1e-3
    head_layers: float = 8
    ripple: float = 0.0

    def stage_times(self, layer_counts, load):
        def dense_s(tokens):
            return math.hypot(self.read_s, self.token_s * tokens) * (1 + self.ripple * math.sin(3 * math.log(tokens)))

        layer_s = dense_s(load.tokens) + self.pair_s * load.pairs
        times = [layers * layer_s + self.overhead_s for layers in layer_counts]
        times[-1] += self.head_layers * dense_s(load.outputs) if load.outputs else 0
        return times


def random_machine(seed):
    chance = random.Random(seed)
    scaled = [value * 4 ** chance.uniform(-1, 1) for value in (3e-4, 4e-5, 3e-8, 1e-3, 4)]
    return Roofline(*scaled, ripple=chance.choice([0, 0.02]))


def problem(task="S", bound_s=math.inf, costs=None, kv_bytes=None, headroom=1.0, **pins):
    memory = Memory(tiny_spec(num_hidden_layers=30), "float16", 32, 2**34, kv_bytes)
    return Problem(memory, costs or {1: Roofline()}, named_workload(task, 100), Pins(**pins), bound_s, headroom)
