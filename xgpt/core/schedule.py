"""A schedule: a layout, and how requests are batched on it."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Layout
from xgpt.core.model import ModelSpec

MAX_STEP_TOKENS = 2048  # bounds a worker's activations; a longer prompt is encoded in several steps

PolicyName = Literal["rra", "waa-c", "waa-m", "chunked", "static", "static-hybrid", "iteration", "prefill-first"]
Count = Annotated[int, Field(ge=1, le=8192)]
StepTokens = Annotated[int, Field(ge=1, le=MAX_STEP_TOKENS)]

# The control variables that each policy has, besides its layout, its decode batch and its micro-batches.
CONTROLS: dict[PolicyName, tuple[str, ...]] = {
    "rra": ("encode_batch", "decode_iterations"),
    "waa-c": ("encode_batch",),
    "waa-m": ("encode_batch",),
    "chunked": ("step_tokens",),
    "static": (),
    "static-hybrid": ("encode_batch",),
    "iteration": ("encode_batch",),
    "prefill-first": (),
}


def is_waa(policy: PolicyName) -> bool:
    return policy in ("waa-c", "waa-m")


def applies(policy: PolicyName, spec: ModelSpec) -> bool:
    return not (policy == "chunked" and spec.encoder_layers)


def check_policy(policy: PolicyName, spec: ModelSpec) -> None:
    if not applies(policy, spec):
        raise InvalidRequest(f"the policy {policy} cuts prompts, and this model's encoder must see each one whole")


class Schedule(Layout):
    """`encode_batch`, `decode_batch` and `decode_iterations` are the paper's B_E, B_D and N_D, for each replica."""

    format: Literal[1] = 1
    model: str | None = None  # the shape that it was planned for
    policy: PolicyName = "rra"
    encode_batch: Count | None = None
    encode_tokens: PositiveInt | None = None  # the prompt tokens of an average encode batch
    decode_batch: Count
    decode_iterations: Count | None = None
    step_tokens: StepTokens | None = None
    micro_batches: Count = 1

    @model_validator(mode="after")
    def _check_controls(self) -> Self:
        for name in CONTROLS[self.policy]:
            if getattr(self, name) is None:
                raise ValueError(f"the policy {self.policy} needs {name}")
        if is_waa(self.policy) != bool(self.encoder_stages):
            raise ValueError(f"the policy {self.policy} {'has no' if self.encoder_stages else 'needs'} encoder_stages")
        return self

    @property
    def layout(self) -> Layout:
        return Layout(replicas=self.replicas, encoder_stages=self.encoder_stages, stages=self.stages)

    @property
    def controls(self) -> dict[str, int]:
        """The batch variables that its policy uses, under the names that people read."""
        names = ("decode_batch", *CONTROLS[self.policy], "micro_batches")
        return {name.replace("_batches", "-batches").replace("_", " "): getattr(self, name) for name in names}

    def __str__(self) -> str:
        return ", ".join([f"{self.policy} on {self.layout}", *(f"{name} {n}" for name, n in self.controls.items())])

    def check_model(self, spec: ModelSpec) -> None:
        if self.model not in (None, spec.shape):
            raise InvalidRequest(f"the schedule is for a model of shape {self.model}, not {spec.shape}")
        check_policy(self.policy, spec)
        super().check_model(spec)
