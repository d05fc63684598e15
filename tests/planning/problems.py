"""Made-up machines, problems and traffic for the planner's tests."""

import heapq
import json
import math
import random
from dataclasses import dataclass, replace

from tests.support import tiny_spec
from xgpt.core.bounds import Bounds
from xgpt.core.memory import Memory
from xgpt.core.settings import Pins
from xgpt.planning.online.lengths import RequestStats
from xgpt.planning.search.problem import Problem
from xgpt.planning.workloads.reading import named_workload


@dataclass(frozen=True)
class Roofline:
    """Implements `Costs`: a layer takes about as long as reading its weights or as its arithmetic, whichever is more.

    `ripple` adds a wave to that time, so that costs are not monotone. The output head costs `head_layers` layers.
    """

    read_s: float = 3e-4
    token_s: float = 4e-5
    pair_s: float = 3e-8
    overhead_s: float = 1e-3
    head_layers: float = 8
    ripple: float = 0.0
    degree: int = 1
    sum_s: float = 5e-5
    draft_layers: float = 2.5  # what a pass of the draft model costs

    def at(self, placement):
        return self

    def kv_transfer_s(self, tokens):
        return self.overhead_s, 0.0

    def _dense_s(self, tokens):
        ripple = 1 + self.ripple * math.sin(3 * math.log(tokens))
        return math.hypot(self.read_s, self.token_s * tokens) * ripple / self.degree

    def layer_s(self, load):
        attention_s = self.pair_s * (load.row_pairs + load.prompt_pairs) / self.degree
        return self._dense_s(load.tokens) + attention_s + self.sum_s * (self.degree - 1) * (1 + load.tokens / 16)

    def output_s(self, rows):
        return self.head_layers * self._dense_s(rows)

    def draft_s(self, load):
        return self.draft_layers * replace(self, degree=1).layer_s(load)

    def turn_s(self, requests):
        return self.overhead_s

    def transfer_s(self, tokens):
        return self.overhead_s

    def handover_s(self, tokens):
        return self.token_s * tokens / 100


def random_machine(seed):
    rng = random.Random(seed)
    scaled = [value * 4 ** rng.uniform(-1, 1) for value in (3e-4, 4e-5, 3e-8, 1e-3, 4)]
    return Roofline(*scaled, ripple=rng.choice([0, 0.02, 0.06]))


def problem(task="S", bound_s=math.inf, costs=None, kv_bytes=None, headroom=1.0, encoder_layers=0, **pins):
    """Returns a problem for a tiny model of 30 layers.

    `bound_s` is a latency bound or a whole `Bounds`. `costs` has one worker's `Roofline` for each number of workers.
    """
    spec = tiny_spec(num_hidden_layers=30).model_copy(update={"encoder_layers": encoder_layers})
    by_degree = {
        workers: {degree: replace(machine, degree=degree) for degree in range(1, workers + 1)}
        for workers, machine in (costs or {1: Roofline()}).items()
    }
    memory = Memory(spec, "float16", 32, 2**34, kv_bytes)
    bounds = bound_s if isinstance(bound_s, Bounds) else Bounds(bound_s)
    return Problem(memory, by_degree, named_workload(task, 100), Pins(**pins), bounds, headroom)


def write_config(folder, **changes):
    """Writes the config.json of a model with the shape of Llama 3 8B, and returns its path."""
    sizes = {"hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 32, "vocab_size": 128256}
    heads = {"num_attention_heads": 32, "num_key_value_heads": 8, "max_position_embeddings": 8192}
    folder.mkdir(exist_ok=True)
    path = folder / "config.json"
    path.write_text(json.dumps({"model_type": "llama", "dtype": "bfloat16"} | sizes | heads | changes))
    return path


def drawn(task, count, seed=0):
    """Returns the lengths of independently drawn requests. A workload's own sample is spread evenly instead."""
    return random.Random(seed).choices(named_workload(task).sample, k=count)


def window(requests, batch):
    """Returns the request stats of a server with this decode batch, just after the last request has started."""
    free_at = [0] * batch  # a heap of the step at which each slot of the batch falls free
    starts = []
    for _, output in requests:
        starts.append(heapq.heapreplace(free_at, free_at[0] + output))
    progress = (starts[-1] + 1 - start for start in starts)
    return [
        RequestStats(prompt, min(steps, output), 4096, steps >= output)
        for (prompt, output), steps in zip(requests, progress, strict=True)
    ]
