"""The base of every value that comes from a user, a file or another process."""

import reprlib
from typing import Self

from pydantic import BaseModel, ConfigDict, ValidationError

from xgpt.core.errors import InvalidField, InvalidRequest


class Record(BaseModel):
    """A frozen value that is validated when it is made, and that refuses unknown fields."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def parse(cls, data: object, source: str = "") -> Self:
        """Validates `data`, or raises an `InvalidRequest` that names `source` and the first field at fault."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            message = f"{source}: {explain(error)}" if source else explain(error)
            fault = error.errors()[0]
            if fault["loc"] and fault["type"] != "extra_forbidden":
                raise InvalidField(message, _path_of(fault["loc"])) from None
            raise InvalidRequest(message) from None


def _path_of(location: tuple[int | str, ...]) -> str:
    return ".".join(map(str, location))


def explain(error: ValidationError) -> str:
    """Describes the first fault of a validation in one line."""
    fault = error.errors()[0]
    field = _path_of(fault["loc"])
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
