"""The GGUF container: its metadata, and its tensors as float32.

The gguf package supplies the types and dequantizes. Its own reader makes several arrays for each
token of the vocabulary, which takes seconds in every process, so the header is parsed here.
"""

import math
import mmap
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gguf import GGML_QUANT_SIZES, GGMLQuantizationType, GGUFValueType, dequantize
from numpy.typing import NDArray

from xgpt.core.errors import InvalidRequest
from xgpt.files.stored import file_errors

_PART_VALUES = 2**20
_SCALARS = dict(zip((0, 1, 2, 3, 4, 5, 6, 7, 10, 11, 12), "BbHhIif?Qqd", strict=True))  # by GGUFValueType


@dataclass(frozen=True)
class _TensorInfo:
    shape: tuple[int, ...]
    kind: GGMLQuantizationType
    offset: int

    @property
    def size(self) -> int:
        values, size = GGML_QUANT_SIZES[self.kind]
        return math.prod(self.shape) // values * size


class _Cursor:
    def __init__(self, data: mmap.mmap) -> None:
        self.data, self.at = data, 0

    def number(self, code: str) -> Any:
        (value,) = struct.unpack_from("<" + code, self.data, self.at)
        self.at += struct.calcsize("<" + code)
        return value

    def skip(self, size: int) -> int:
        if self.at + size > len(self.data):
            raise ValueError("a value reaches past the end")
        self.at += size
        return self.at - size

    def string(self) -> str:
        start = self.skip(self.number("Q"))
        return self.data[start : self.at].decode(errors="replace")

    def value(self, kind: int) -> Any:
        """An array is skipped, and gives its length."""
        if kind == GGUFValueType.STRING:
            return self.string()
        if kind != GGUFValueType.ARRAY:
            return self.number(_SCALARS[kind])
        kind, count = self.number("I"), self.number("Q")
        if kind in _SCALARS:
            self.skip(count * struct.calcsize("<" + _SCALARS[kind]))
        else:
            for _ in range(count):
                self.value(kind)
        return count


class GGUFFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        with file_errors("read", path), path.open("rb") as file:
            if file.read(4) != b"GGUF":
                raise InvalidRequest(f"{path} is not a GGUF file; a model is a folder, a hub id or a GGUF file")
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                try:
                    self._read_header(_Cursor(data))
                except (
                    struct.error,
                    ValueError,
                    KeyError,
                    TypeError,
                    ArithmeticError,
                    RecursionError,
                ) as error:
                    raise InvalidRequest(f"{path} is damaged or cut short in its header: {error}") from None
                for name, entry in self._entries.items():
                    if self.header_bytes + entry.offset + entry.size > len(data):
                        raise InvalidRequest(f"{path} is cut short: it ends before tensor {name} does")
        self.shapes = {name: entry.shape for name, entry in self._entries.items()}

    def _read_header(self, cursor: _Cursor) -> None:
        cursor.skip(4)
        if (version := cursor.number("I")) not in (2, 3):
            raise InvalidRequest(f"{self.path} has GGUF version {version}; little-endian 2 and 3 are supported")
        tensors, fields = cursor.number("Q"), cursor.number("Q")
        self.metadata = {cursor.string(): cursor.value(cursor.number("I")) for _ in range(fields)}
        self._entries: dict[str, _TensorInfo] = {}
        for _ in range(tensors):
            name = cursor.string()
            shape = tuple(cursor.number("Q") for _ in range(cursor.number("I")))[::-1]
            self._entries[name] = _TensorInfo(shape, GGMLQuantizationType(cursor.number("I")), cursor.number("Q"))
        self.header_bytes: int = cursor.at + -cursor.at % self.metadata.get("general.alignment", 32)

    def type_name(self, name: str) -> str:
        return self._entries[name].kind.name

    def read(self, name: str) -> NDArray[np.float32]:
        entry = self._entries[name]
        block, block_bytes = GGML_QUANT_SIZES[entry.kind]
        values = np.empty((entry.size // block_bytes, block), np.float32)
        with self.path.open("rb") as file:
            file.seek(self.header_bytes + entry.offset)
            # In parts, because expanding takes several times the memory of its result.
            for part in np.array_split(values, -(-values.size // _PART_VALUES)):
                raw = np.fromfile(file, np.uint8, len(part) * block_bytes)
                try:
                    part[:] = dequantize(raw[None], entry.kind).reshape(part.shape)  # it takes 16 rows at a time
                except NotImplementedError:
                    raise InvalidRequest(f"{self.path}: {name} has the unsupported type {entry.kind.name}") from None
        return values.reshape(entry.shape)
