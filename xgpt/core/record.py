"""The base of every value that comes from a user, a file or another process."""

import reprlib
from typing import Self

from pydantic import BaseModel, ConfigDict, ValidationError

from xgpt.core.errors import InvalidRequest


class Record(BaseModel):
    """Frozen, checked when made, and without unknown fields."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def parse(cls, data: object, source: str = "") -> Self:
        """Checks `data`. An `InvalidRequest` names `source` and the first field at fault."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise InvalidRequest(": ".join(filter(None, [source, explain(error)]))) from None


def explain(error: ValidationError) -> str:
    """The first fault, in one line."""
    fault = error.errors()[0]
    field = ".".join(str(part) for part in fault["loc"])
    match fault["type"]:
        case "extra_forbidden":
            return f"unknown field {reprlib.repr(field)}"
        case "missing":
            return f"{field} is missing"
        case "value_error":
            cause = str(fault["ctx"]["error"])
        case "too_short":
            cause = f"has too few entries; it needs {fault['ctx']['min_length']}"
        case "too_long":
            cause = f"has too many entries; the limit is {fault['ctx']['max_length']}"
        case "model_type":
            cause = f"should be an object, not {reprlib.repr(fault['input'])}"
        case _:
            cause = f"{fault['msg'].removeprefix('Input ')}, not {reprlib.repr(fault['input'])}"
    return f"{field}: {cause}" if field else cause
