"""Schedules, which combine a layout with a batching policy and its batch sizes."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Layout
from xgpt.core.model import ModelSpec

# The maximum number of tokens in a step. It bounds a worker's activations; a longer prompt takes several steps.
MAX_STEP_TOKENS = 2048
MAX_DRAFT_TOKENS = 32  # the most proposals that speculative decoding verifies for one request in one step

PolicyName = Literal["rra", "waa-c", "waa-m", "chunked", "static", "static-hybrid", "iteration", "prefill-first"]
Count = Annotated[int, Field(ge=1, le=8192)]
StepTokens = Annotated[int, Field(ge=1, le=MAX_STEP_TOKENS)]
DraftTokens = Annotated[int, Field(ge=0, le=MAX_DRAFT_TOKENS)]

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
    """Returns whether the policy uses workload-aware allocation (WAA): separate workers encode and decode."""
    return policy in ("waa-c", "waa-m")


def applies(policy: PolicyName, spec: ModelSpec) -> bool:
    """Returns whether the policy can run the model. An encoder-decoder model's prompts cannot be chunked."""
    return not (policy == "chunked" and spec.encoder_layers)


def check_policy(policy: PolicyName, spec: ModelSpec) -> None:
    """Raises `InvalidRequest` unless the policy can run the model."""
    if not applies(policy, spec):
        raise InvalidRequest(f"the policy {policy} cuts prompts, and this model's encoder must see each one whole")


class Schedule(Layout):
    """Holds a layout, and the policy and control variables by which each of its replicas batches requests.

    `encode_batch`, `decode_batch` and `decode_iterations` are B_E, B_D and N_D in the ExeGPT paper. `CONTROLS` lists
    the optional variables that each policy needs.
    """

    format: Literal[1] = 1  # the version of the schedule file format
    model: str | None = None  # the `ModelSpec.shape` that the schedule was planned for
    policy: PolicyName = "rra"
    encode_batch: Count | None = None  # how many requests are encoded together
    encode_tokens: PositiveInt | None = None  # the prompt tokens in an average encode batch
    decode_batch: Count  # the maximum number of running requests, including those being encoded
    decode_iterations: Count | None = None  # the decode iterations between two encode phases
    step_tokens: StepTokens | None = None  # the maximum number of tokens in a step
    micro_batches: Count = 1  # how many parts of the decode batch are in flight together
    draft_tokens: DraftTokens = 0  # the maximum number of proposals for a request in a step; 0 turns speculation off
    priced_drafts: bool = False  # whether a step leaves out the proposals that would cost more than they gain

    @model_validator(mode="after")
    def _check_controls(self) -> Self:
        for name in CONTROLS[self.policy]:
            if getattr(self, name) is None:
                raise ValueError(f"the policy {self.policy} needs {name}")
        if is_waa(self.policy) and not self.encoder_stages:
            raise ValueError(f"the policy {self.policy} needs encoder_stages")
        if self.encoder_stages and not is_waa(self.policy):
            raise ValueError(f"the policy {self.policy} has no encoder_stages")
        return self

    @property
    def layout(self) -> Layout:
        return Layout(replicas=self.replicas, encoder_stages=self.encoder_stages, stages=self.stages)

    @property
    def controls(self) -> dict[str, int]:
        """Returns the control variables that the policy uses, keyed by their display names."""
        names = (
            "decode_batch",
            *CONTROLS[self.policy],
            "micro_batches",
            *(["draft_tokens"] if self.draft_tokens else []),
        )
        return {name.replace("_batches", "-batches").replace("_", " "): getattr(self, name) for name in names}

    def __str__(self) -> str:
        controls = ", ".join(f"{name} {value}" for name, value in self.controls.items())
        return f"{self.policy} on {self.layout}, {controls}"

    def check_model(self, spec: ModelSpec) -> None:
        """Raises `InvalidRequest` unless the model can run with this schedule."""
        if self.model not in (None, spec.shape):
            raise InvalidRequest(f"the schedule is for a model of shape {self.model}, not {spec.shape}")
        check_policy(self.policy, spec)
        super().check_model(spec)
