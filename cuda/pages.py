"""Prepares launches of the kernels in pages.cu, and checks the arguments, which a raw kernel cannot do."""

import math
from collections.abc import Callable
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

WORD_BYTES = (16, 2)  # the word size of each build of pages.cu; the wide one needs every row to be aligned for it

_BLOCK_THREADS = 256  # the maximum number of threads in a block
_WARP_THREADS = 32
_MAX_BLOCKS_PER_PAGE = 1024  # how many blocks share the copy of one page at most
_MAX_LAYERS = 65535  # CUDA's limit on a grid's y dimension, which runs over layers


class KernelLaunch(NamedTuple):
    """Describes one kernel launch, independently of what runs it."""

    kernel: str  # the function's name in pages.cu
    word_bytes: int  # selects the build
    grid: tuple[int, int]
    threads: int  # per block
    arguments: tuple[Tensor | np.int32 | np.int64, ...]


def source(word_bytes: int) -> str:
    """Returns the source code of the build with this word size."""
    return f"#define WORD_BYTES {word_bytes}\n" + (files("xgpt") / "cuda" / "pages.cu").read_text()


def _word_bytes(*tensors: Tensor) -> int:
    """Returns the widest word that divides the address, the row length and the strides of every tensor."""
    byte_counts = []
    for tensor in tensors:
        byte_counts.append(tensor.data_ptr())
        byte_counts += [count * tensor.element_size() for count in (tensor.shape[-1], *tensor.stride()[:-1])]
    alignment = math.gcd(*byte_counts)
    return next(word_bytes for word_bytes in WORD_BYTES if alignment % word_bytes == 0)


def _require(condition: bool, requirement: str) -> None:
    if not condition:
        raise ValueError(f"a page kernel needs {requirement}")


def _require_indices(indices: Tensor, pool: Tensor) -> None:
    _require(indices.dtype == torch.int64 and indices.is_contiguous(), "contiguous 64-bit indices")
    _require(indices.device == pool.device, "its tensors on one device")


class PageKernels:
    """Copies KV into, out of and within a pool on a GPU.

    A `pool` has the shape (page, layer, head, keys or values, token, head size), and may be a slice of a larger pool's
    layers and heads. A slot names one token in a pool, as page * page_tokens + token.
    """

    def __init__(self, launch: Callable[[KernelLaunch], None]) -> None:
        self._launch = launch

    def move(self, pool: Tensor, moves: Tensor) -> None:
        """Copies whole pages. Each row of `moves` is a source page and a target page."""
        _require_indices(moves, pool)
        _require(pool.is_contiguous() and moves.shape[1:] == (2,), "whole pages, and pairs of them")
        if not len(moves) or not pool.numel():  # an empty grid is an error
            return
        pages = pool.flatten(1)
        word_bytes = _word_bytes(pages)
        page_words = pages.shape[1] * pages.element_size() // word_bytes
        grid = len(moves), min(_MAX_BLOCKS_PER_PAGE, math.ceil(page_words / _BLOCK_THREADS))
        self._launch(KernelLaunch("move_pages", word_bytes, grid, _BLOCK_THREADS, (pool, moves, np.int64(page_words))))

    def pack(self, pool: Tensor, slots: Tensor, buffer: Tensor) -> None:
        """Gathers the KV at `slots` into `buffer`, of shape (slot, layer, head, keys or values, head size)."""
        self._launch_with_buffer("pack_tokens", pool, slots, buffer)

    def unpack(self, pool: Tensor, slots: Tensor, buffer: Tensor) -> None:
        """Scatters a buffer that `pack` filled to `slots`."""
        self._launch_with_buffer("unpack_tokens", pool, slots, buffer)

    def write(self, pool: Tensor, slots: Tensor, kv: Tensor) -> None:
        """Stores one layer's new KV at `slots`. `kv` has the shape (token, key heads then value heads, head size)."""
        _, layers, heads, _, _, head_size = pool.shape
        _require(layers == 1 and kv.shape == (len(slots), 2 * heads, head_size), "one layer's KV for each slot")
        _require(kv.stride()[1:] == (head_size, 1), "each token's KV in one piece")
        self._launch_per_token("write_kv", pool, slots, kv, kv.stride(0))

    def _launch_with_buffer(self, kernel: str, pool: Tensor, slots: Tensor, buffer: Tensor) -> None:
        shape = (len(slots), *pool.shape[1:4], pool.shape[5])
        _require(buffer.shape == shape and buffer.is_contiguous(), f"a contiguous buffer of {shape}")
        self._launch_per_token(kernel, pool, slots, buffer, pool.stride(1))

    def _launch_per_token(self, kernel: str, pool: Tensor, slots: Tensor, values: Tensor, stride: int) -> None:
        """Launches a kernel that copies between `pool` and `values`, with one block for each slot and layer.

        `stride` is in elements. It is the pool's layer stride for packing, and the token stride of `kv` for writing.
        """
        _, layers, heads, _, page_tokens, head_size = pool.shape
        contiguous_strides = (2 * page_tokens * head_size, page_tokens * head_size, head_size, 1)
        _require_indices(slots, pool)
        _require((values.dtype, values.device) == (pool.dtype, pool.device), "values of the pool's type and device")
        _require(pool.stride()[2:] == contiguous_strides, "each layer's heads in one piece")
        _require(layers <= _MAX_LAYERS, f"at most {_MAX_LAYERS} layers")
        if not values.numel():  # an empty grid is an error
            return
        word_bytes = _word_bytes(pool, values)
        element_bytes = pool.element_size()
        page_words = pool.stride(0) * element_bytes // word_bytes
        stride_words = stride * element_bytes // word_bytes
        row_words = head_size * element_bytes // word_bytes
        warps = math.ceil(2 * heads * row_words / _WARP_THREADS)
        threads = min(_BLOCK_THREADS, warps * _WARP_THREADS)
        arguments = (
            pool,
            values,
            slots,
            np.int64(page_words),
            np.int64(stride_words),
            np.int32(page_tokens),
            np.int32(row_words),
            np.int32(heads),
        )
        self._launch(KernelLaunch(kernel, word_bytes, (len(slots), layers), threads, arguments))
