"""Reads the GGUF file format: the metadata, and the tensors as float32.

The gguf package supplies the types and the dequantization. The header is parsed here, because that package's reader
makes several arrays for each token of the vocabulary, which takes seconds in every process.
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

_MAGIC = b"GGUF"
_DEFAULT_ALIGNMENT_BYTES = 32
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
    offset_bytes: int  # from the end of the header

    @property
    def size_bytes(self) -> int:
        block_values, block_bytes = GGML_QUANT_SIZES[self.quantization]
        return math.prod(self.shape) // block_values * block_bytes


class _Cursor:
    """Reads the little-endian values of a header, one after another."""

    def __init__(self, data: mmap.mmap, position: int = 0) -> None:
        self.data = data
        self.position = position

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
        self.position += size_bytes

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
        dimensions = self.uint32()
        sizes = [self.uint64() for _ in range(dimensions)]  # the innermost first, unlike a NumPy shape
        quantization = GGMLQuantizationType(self.uint32())
        return _TensorInfo(tuple(reversed(sizes)), quantization, offset_bytes=self.uint64())


class GGUFFile:
    """Holds the parsed header of a GGUF file, and reads tensors on demand.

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
                except (struct.error, ValueError, KeyError, TypeError, ArithmeticError, RecursionError) as error:
                    raise InvalidRequest(f"{path} is damaged or cut short in its header: {error}") from None
                self._check_tensors_fit(len(data))
        self.shapes = {name: tensor.shape for name, tensor in self._tensors.items()}

    def _read_header(self, cursor: _Cursor) -> None:
        cursor.skip(len(_MAGIC))
        version = cursor.uint32()
        if version not in (2, 3):
            raise InvalidRequest(f"{self.path} has GGUF version {version}; little-endian 2 and 3 are supported")
        tensor_count = cursor.uint64()
        metadata_count = cursor.uint64()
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

    def read(self, name: str) -> NDArray[np.float32]:
        """Reads a tensor and dequantizes it to float32."""
        tensor = self._tensors[name]
        quantization = tensor.quantization
        block_values, block_bytes = GGML_QUANT_SIZES[quantization]
        blocks = np.empty((tensor.size_bytes // block_bytes, block_values), np.float32)
        with self.path.open("rb") as file:
            file.seek(self.header_bytes + tensor.offset_bytes)
            # Dequantizing takes several times the memory of its result, so it is done in chunks.
            for chunk in np.array_split(blocks, math.ceil(blocks.size / _CHUNK_VALUES)):
                raw = np.fromfile(file, np.uint8, len(chunk) * block_bytes)
                try:
                    # The chunk is passed as one long row, because `dequantize` handles only 16 rows at a time.
                    chunk[:] = dequantize(raw[None], quantization).reshape(chunk.shape)
                except NotImplementedError:
                    raise InvalidRequest(f"{self.path}: {name} has the unsupported type {quantization.name}") from None
        return blocks.reshape(tensor.shape)
