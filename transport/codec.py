"""A message is a msgpack header, and one raw frame for each of its arrays. Nothing is pickled."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar, get_args

import msgpack
import numpy as np

from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record

M = TypeVar("M", bound=Record)

_ARRAY = 1  # a msgpack extension type: the array's shape and element type
_ELEMENTS = ("float32", "float16", "uint16", "int64")


def encode(message: Record) -> list[Any]:
    """The frames share their arrays' memory."""
    arrays: list[Any] = []

    def plain(value: Any) -> Any:
        if isinstance(value, Record):
            return value.__dict__
        if isinstance(value, np.ndarray):
            arrays.append(np.ascontiguousarray(value))
            return msgpack.ExtType(_ARRAY, msgpack.packb([value.shape, _ELEMENTS.index(value.dtype.name)]))
        raise TypeError(f"a message cannot carry {type(value).__name__}")

    header = msgpack.packb([type(message).__name__, message], default=plain)
    return [header, *arrays]


class Decoder(Generic[M]):
    """Accepts only the messages of one union of types."""

    def __init__(self, union: Any) -> None:
        self._kinds: dict[str, type[M]] = {kind.__name__: kind for kind in get_args(union)}

    def __call__(self, frames: Sequence[Any]) -> M:
        """Arrays share their frames' memory. Raises `InvalidRequest` for anything malformed."""
        rest = iter(frames)

        def array(code: int, data: bytes) -> Any:
            if code != _ARRAY:
                raise ValueError(f"unknown extension type {code}")
            shape, element = msgpack.unpackb(data)
            return np.frombuffer(next(rest), _ELEMENTS[element]).reshape(shape)

        try:
            name, fields = msgpack.unpackb(next(rest), ext_hook=array)
            kind = self._kinds[name]
        except (ValueError, TypeError, LookupError, OverflowError, StopIteration) as error:
            raise InvalidRequest(f"malformed message ({type(error).__name__})") from None
        return kind.parse(fields, f"malformed {name} message")
