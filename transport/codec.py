"""Encodes messages as ZeroMQ frames: a msgpack header, then one raw frame for each array. Nothing is pickled.

A client of the first release refuses fields that it does not know, but ignores frames. So a completion's newer fields
travel in a frame of their own.
"""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar, get_args

import msgpack
import numpy as np

from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record
from xgpt.core.request import Completion, Extras
from xgpt.transport.client_messages import Output

M = TypeVar("M", bound=Record)

_ARRAY_EXTENSION = 1  # the msgpack extension type that stands for an array in the header, and holds its shape and dtype
_DTYPES = ("float32", "float16", "uint16", "int64")  # the header gives a dtype as an index into this
_NEWER_FIELDS = ("cached_tokens", "tool_calls", "reasoning")  # of a `Completion`


def encode(message: Record) -> list[Any]:
    """Returns a message's frames. The frame of a contiguous array shares that array's memory."""
    frames: list[Any] = []  # those after the header

    def to_msgpack(value: Any) -> Any:
        if isinstance(value, Extras):  # an older server refuses fields that it does not know
            return value.model_dump(exclude_defaults=True)
        if isinstance(value, Completion):
            fields = dict(value.__dict__)
            newer_fields = {name: fields.pop(name) for name in _NEWER_FIELDS}
            if any(newer_fields.values()):
                frames.append(msgpack.packb(newer_fields))
            return fields
        if isinstance(value, Output) and value.details is None:  # only the API server asks for them
            return {name: field for name, field in value.__dict__.items() if name != "details"}
        if isinstance(value, Record):
            return value.__dict__
        if isinstance(value, np.ndarray):
            frames.append(np.ascontiguousarray(value))
            description = msgpack.packb([value.shape, _DTYPES.index(value.dtype.name)])
            return msgpack.ExtType(_ARRAY_EXTENSION, description)
        raise TypeError(f"a message cannot carry {type(value).__name__}")

    header = msgpack.packb([type(message).__name__, message], default=to_msgpack)
    return [header, *frames]


class Decoder(Generic[M]):
    """Decodes frames into a message, and accepts only the message types in `union`."""

    def __init__(self, union: Any) -> None:
        self._kinds: dict[str, type[M]] = {kind.__name__: kind for kind in get_args(union)}

    def __call__(self, frames: Sequence[Any]) -> M:
        """Returns the message, whose arrays share the frames' memory. Raises `InvalidRequest` if it is malformed."""
        unread_frames = iter(frames)

        def read_array(code: int, data: bytes) -> Any:
            if code != _ARRAY_EXTENSION:
                raise ValueError(f"unknown extension type {code}")
            shape, dtype_index = msgpack.unpackb(data)
            return np.frombuffer(next(unread_frames), _DTYPES[dtype_index]).reshape(shape)

        try:
            name, fields = msgpack.unpackb(next(unread_frames), ext_hook=read_array)
            kind = self._kinds[name]
            if "chunk" in kind.model_fields and (frame := next(unread_frames, None)):
                newer_fields = dict(msgpack.unpackb(frame))
                fields["chunk"] |= {name: newer_fields[name] for name in _NEWER_FIELDS if name in newer_fields}
        except (ValueError, TypeError, LookupError, OverflowError, StopIteration) as error:
            raise InvalidRequest(f"malformed message ({type(error).__name__})") from None
        return kind.parse(fields, f"malformed {name} message")
