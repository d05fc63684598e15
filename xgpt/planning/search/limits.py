"""Narrows the search to what an engine other than xgpt can do."""

from dataclasses import dataclass

from xgpt.core.model import ModelSpec
from xgpt.planning.search.shapes import Shape


@dataclass(frozen=True)
class Limits:
    """Holds the rules that a schedule must keep besides the user's pins. By default there are none."""

    is_vllm: bool = False

    def allows(self, shape: Shape, spec: ModelSpec) -> bool:
        """In vLLM all stages have one degree, which shares the heads out evenly, or repeats the KV heads evenly."""
        if not self.is_vllm:
            return True
        degree = shape.decoder[0]
        are_heads_even = spec.heads % degree == 0 and max(spec.kv_heads, degree) % min(spec.kv_heads, degree) == 0
        return set(shape.degrees) == {degree} and are_heads_even

    def micro_batches(self, stages: int) -> int | None:
        """Returns the only number of micro-batches that is possible, if there is no choice."""
        return stages if self.is_vllm else None

    def decode_batch(self, wanted: int, step_tokens: int) -> int:
        """vLLM refuses more running requests than a step has tokens."""
        return min(wanted, step_tokens) if self.is_vllm else wanted


NO_LIMITS = Limits()
VLLM_LIMITS = Limits(is_vllm=True)
