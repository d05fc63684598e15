"""The settings of a run: the commands' flags, and the keywords of `xgpt.start`."""

import math
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from xgpt.core.model import DType
from xgpt.core.record import Record
from xgpt.core.schedule import Count, Policy
from xgpt.core.units import parse_bytes, parse_seconds


class Pins(Record):
    """Control variables that the search must leave as they are."""

    policy: Policy | None = None
    stages: Count | None = None
    encode_batch: Count | None = None
    decode_batch: Count | None = None
    decode_iterations: Count | None = None
    micro_batches: Count | None = None


class Settings(Pins):
    model: str
    latency: Annotated[float, BeforeValidator(parse_seconds)] = math.inf
    workload: str | None = None
    devices: str = "auto"
    dtype: Literal["auto", DType] = "auto"
    kv_memory: Annotated[int | None, BeforeValidator(parse_bytes)] = None
    schedule: Path | None = None
    profile: Path | None = None

    @field_validator("model", mode="before")
    @classmethod
    def _allow_path(cls, model: Any) -> Any:
        return os.fspath(model) if isinstance(model, os.PathLike) else model

    @field_validator("devices")
    @classmethod
    def _check_devices(cls, devices: str) -> str:
        if devices.startswith("cuda"):
            raise ValueError("this version of xgpt runs on CPUs only; give auto or cpu:N")
        if not re.fullmatch(r"auto|cpu(:[1-9]\d{0,3})?", devices):
            raise ValueError(f"{devices!r} is not auto or cpu:N, where N is the number of workers")
        return devices

    @model_validator(mode="after")
    def _check_conflicts(self) -> Self:
        if self.schedule and (pinned := self.pins.model_dump(exclude_none=True)):
            raise ValueError(f"a stored schedule already sets {', '.join(pinned)}; give one or the other")
        if self.stages and self.stages != self.workers:
            raise ValueError(f"each worker is one stage, so {self.devices} cannot run {self.stages} stages")
        return self

    @property
    def pins(self) -> Pins:
        return Pins(**{name: getattr(self, name) for name in Pins.model_fields})

    @property
    def workers(self) -> int | None:
        """None leaves the choice to the search."""
        return int(self.devices[4:]) if ":" in self.devices else self.stages
