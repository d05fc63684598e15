"""Reads the GGUF file format: the metadata, and the tensors as they are stored or as float32.

The gguf package supplies the types and the dequantization. The header is parsed here, because that package's reader
makes several arrays for each token of the vocabulary, which takes seconds in every process.
"""

import math
import mmap
import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gguf import GGML_QUANT_SIZES, GGMLQuantizationType, GGUFValueType, dequantize
from numpy.typing import NDArray

from xgpt.core.errors import InvalidRequest
from xgpt.files.stored import file_errors

_MAGIC = b"GGUF"
_DEFAULT_ALIGNMENT_BYTES = 32
PART_NAME = re.compile(r"(.*)-(\d{5})-of-(\d{5})\.gguf")  # a part of a split file: the stem, its number and the count
# Each limit of a header is several times what a vocabulary of 256,000 tokens and 200 layers need.
MAX_HEADER_BYTES = 2**28
MAX_KEYS = 2**16
MAX_TENSORS = 2**17
MAX_ARRAY_ITEMS = 2**22  # in all arrays together
MAX_DIMENSIONS = 8
_CHUNK_VALUES = 2**20  # about this many values are dequantized at a time
# The `struct` format character of each scalar type.
_SCALAR_CODES: dict[int, str] = {
    GGUFValueType.UINT8: "B",
    GGUFValueType.INT8: "b",
    GGUFValueType.UINT16: "H",
    GGUFValueType.INT16: "h",
    GGUFValueType.UINT32: "I",
    GGUFValueType.INT32: "i",
    GGUFValueType.FLOAT32: "f",
    GGUFValueType.BOOL: "?",
    GGUFValueType.UINT64: "Q",
    GGUFValueType.INT64: "q",
    GGUFValueType.FLOAT64: "d",
}


@dataclass(frozen=True)
class _TensorInfo:
    """Holds the header's entry for one tensor."""

    shape: tuple[int, ...]
    quantization: GGMLQuantizationType
    offset_bytes: int  # from the end of its file's header

    @property
    def size_bytes(self) -> int:
        block_values, block_bytes = GGML_QUANT_SIZES[self.quantization]
        return math.prod(self.shape) // block_values * block_bytes


class _PastLimit(Exception):
    """The header has more of something than is allowed."""


def _within(count: int, limit: int, what: str) -> int:
    if count > limit:
        raise _PastLimit(f"more than {limit} {what}")
    return count


class _Cursor:
    """Reads the little-endian values of a header, one after another."""

    def __init__(self, data: mmap.mmap, position: int = 0) -> None:
        self.data = data
        self.position = position
        self._array_items = 0

    def scalar(self, code: str) -> Any:
        (value,) = struct.unpack_from("<" + code, self.data, self.position)
        self.position += struct.calcsize("<" + code)
        return value

    def uint32(self) -> int:
        return int(self.scalar("I"))

    def uint64(self) -> int:
        return int(self.scalar("Q"))

    def skip(self, size_bytes: int) -> None:
        if self.position + size_bytes > len(self.data):
            raise ValueError("a value reaches past the end")
        self.position = _within(self.position + size_bytes, MAX_HEADER_BYTES, "bytes")

    def string(self) -> str:
        size_bytes = self.scalar("Q")
        start = self.position
        self.skip(size_bytes)
        return self.data[start : self.position].decode(errors="replace")

    def value(self, value_type: int) -> Any:
        """Reads a metadata value. An array is skipped, and only its length is returned."""
        if value_type == GGUFValueType.STRING:
            return self.string()
        if value_type != GGUFValueType.ARRAY:
            return self.scalar(_SCALAR_CODES[value_type])
        item_type = self.uint32()
        length = self.uint64()
        self._array_items = _within(self._array_items + length, MAX_ARRAY_ITEMS, "array items")
        if item_type in _SCALAR_CODES:
            self.skip(length * struct.calcsize("<" + _SCALAR_CODES[item_type]))
        else:
            for _ in range(length):
                self.value(item_type)
        return length

    def array(self) -> list[Any]:
        """Reads an array of scalars or strings."""
        item_type = self.uint32()
        length = self.uint64()
        if item_type in _SCALAR_CODES:
            return list(struct.unpack_from(f"<{length}{_SCALAR_CODES[item_type]}", self.data, self.position))
        return [self.value(item_type) for _ in range(length)]

    def tensor_info(self) -> _TensorInfo:
        dimensions = _within(self.uint32(), MAX_DIMENSIONS, "dimensions in a tensor")
        sizes = [self.uint64() for _ in range(dimensions)]  # the innermost first, unlike a NumPy shape
        quantization = GGMLQuantizationType(self.uint32())
        return _TensorInfo(tuple(reversed(sizes)), quantization, offset_bytes=self.uint64())


class GGUFFile:
    """Holds the parsed header of a GGUF file, and reads tensors on demand. The first part of a split file has them all.

    Opening a damaged or truncated file raises `InvalidRequest`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.metadata: dict[str, Any] = {}  # an array is represented by its length; `array` reads its items
        self._array_positions: dict[str, int] = {}
        self.header_bytes = 0  # with the padding before the first tensor
        self._tensors: dict[str, _TensorInfo] = {}
        with file_errors("read", path), path.open("rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise InvalidRequest(f"{path} is not a GGUF file; a model is a folder, a hub id or a GGUF file")
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                try:
                    self._read_header(_Cursor(data))
                except _PastLimit as error:
                    raise InvalidRequest(f"{path} is damaged or too large: its header has {error}") from None
                except (struct.error, ValueError, KeyError, TypeError, ArithmeticError, RecursionError) as error:
                    raise InvalidRequest(f"{path} is damaged or cut short in its header: {error}") from None
                self._check_tensors_fit(len(data))
        self._parts = dict.fromkeys(self._tensors, self)  # the part that holds each tensor
        if self.metadata.get("split.count", 1) != 1 and self.metadata.get("split.no") == 0:
            self._add_later_parts()
        self.shapes = {name: tensor.shape for name, tensor in self._tensors.items()}

    def _add_later_parts(self) -> None:
        count = self.metadata["split.count"]
        if not count:  # a file that was merged from parts says this
            return
        match = PART_NAME.fullmatch(self.path.name)
        if not match or (int(match[2]), int(match[3])) != (1, count):
            raise InvalidRequest(
                f"{self.path} is the first of {count} parts; its name must end in -00001-of-{count:05}.gguf"
            )
        for number in range(1, count):
            path = self.path.with_name(f"{match[1]}-{number + 1:05}-of-{count:05}.gguf")
            if not path.exists():
                raise InvalidRequest(f"{self.path} is the first of {count} parts, and {path.name} is missing")
            part = GGUFFile(path)
            if (part.metadata.get("split.no"), part.metadata.get("split.count")) != (number, count):
                raise InvalidRequest(f"{path} is not part {number + 1} of {count}, as its name says")
            self._tensors |= part._tensors
            self._parts |= part._parts

    def _read_header(self, cursor: _Cursor) -> None:
        cursor.skip(len(_MAGIC))
        version = cursor.uint32()
        if version not in (2, 3):
            raise InvalidRequest(f"{self.path} has GGUF version {version}; little-endian 2 and 3 are supported")
        tensor_count = _within(cursor.uint64(), MAX_TENSORS, "tensors")
        metadata_count = _within(cursor.uint64(), MAX_KEYS, "metadata keys")
        for _ in range(metadata_count):
            key = cursor.string()
            value_type = cursor.uint32()
            if value_type == GGUFValueType.ARRAY:
                self._array_positions[key] = cursor.position
            self.metadata[key] = cursor.value(value_type)
        for _ in range(tensor_count):
            name = cursor.string()
            self._tensors[name] = cursor.tensor_info()
        padding_bytes = -cursor.position % self.metadata.get("general.alignment", _DEFAULT_ALIGNMENT_BYTES)
        self.header_bytes = cursor.position + padding_bytes

    def _check_tensors_fit(self, file_bytes: int) -> None:
        for name, tensor in self._tensors.items():
            if not tensor.shape or tensor.shape[-1] % GGML_QUANT_SIZES[tensor.quantization][0]:
                raise InvalidRequest(f"{self.path} is damaged: the rows of tensor {name} are not whole blocks")
            if self.header_bytes + tensor.offset_bytes + tensor.size_bytes > file_bytes:
                raise InvalidRequest(f"{self.path} is cut short: it ends before tensor {name} does")

    def array(self, key: str) -> list[Any]:
        """Reads the items of an array in the metadata. If the key is absent, there are none."""
        if key not in self.metadata:
            return []
        if key not in self._array_positions:
            raise InvalidRequest(f"{key} should be an array")
        with (
            file_errors("read", self.path),
            self.path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            return _Cursor(data, self._array_positions[key]).array()

    def type_name(self, name: str) -> str:
        """Returns the type in which a tensor is stored, such as "F32" or "Q4_K"."""
        return self._tensors[name].quantization.name

    def path_of(self, name: str) -> Path:
        """Returns the part that holds a tensor."""
        return self._parts[name].path

    def map(self, name: str) -> NDArray[np.uint8]:
        """Returns a tensor's bytes, (rows, row bytes), mapped from the file for as long as the array lives."""
        tensor = self._tensors[name]
        part = self._parts[name]
        shape = (math.prod(tensor.shape[:-1]), tensor.size_bytes // math.prod(tensor.shape[:-1]))
        with file_errors("read", part.path):
            # "c" makes the array writable, as torch wants it, without ever writing to the file.
            return np.asarray(np.memmap(part.path, np.uint8, "c", part.header_bytes + tensor.offset_bytes, shape))

    def read(self, name: str, rows: slice | None = None) -> NDArray[np.float32]:
        """Reads a tensor, or only some of the rows that `map` gives, and dequantizes it to float32."""
        tensor = self._tensors[name]
        quantization = tensor.quantization
        block_values, block_bytes = GGML_QUANT_SIZES[quantization]
        stored = self.map(name)[rows or slice(None)].reshape(-1, block_bytes)
        blocks = np.empty((len(stored), block_values), np.float32)
        # Dequantizing takes several times the memory of its result, so it is done in chunks.
        chunks = math.ceil(blocks.size / _CHUNK_VALUES)
        for chunk, raw in zip(np.array_split(blocks, chunks), np.array_split(stored, chunks), strict=True):
            try:
                # The chunk is passed as one long row, because `dequantize` handles only 16 rows at a time.
                chunk[:] = dequantize(raw.reshape(1, -1), quantization).reshape(chunk.shape)
            except NotImplementedError:
                raise InvalidRequest(f"{self.path}: {name} has the unsupported type {quantization.name}") from None
        return blocks.reshape((-1, tensor.shape[-1]) if rows else tensor.shape)
