"""The launches of pages.cu: their geometry and arguments, and the checks that a raw kernel leaves out."""

from collections.abc import Callable
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

WORD_BYTES = (16, 2)  # the builds: wide where every row is aligned for it

_THREADS = 256
_WARP = 32
_STRIPES = 1024  # blocks that share one page's move
_MOST_LAYERS = 65535  # CUDA's limit on a grid's y


class KernelLaunch(NamedTuple):
    kernel: str
    word_bytes: int
    grid: tuple[int, int]
    threads: int
    arguments: tuple[Tensor | np.int32 | np.int64, ...]


def source(word_bytes: int) -> str:
    return f"#define WORD_BYTES {word_bytes}\n" + (files("xgpt") / "cuda" / "pages.cu").read_text()


def _word_bytes(*tensors: Tensor) -> int:
    sizes = [size * one.element_size() for one in tensors for size in (one.shape[-1], *one.stride()[:-1])]
    return next(word for word in WORD_BYTES if not any(n % word for n in sizes + [one.data_ptr() for one in tensors]))


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise ValueError(f"a page kernel needs {what}")


def _require_indices(indices: Tensor, pool: Tensor) -> None:
    _require(indices.dtype == torch.int64 and indices.is_contiguous(), "contiguous 64-bit indices")
    _require(indices.device == pool.device, "its tensors on one device")


class PageKernels:
    """`pool` is (page, layer, head, keys or values, token, number), or some layers and heads of that."""

    def __init__(self, launch: Callable[[KernelLaunch], None]) -> None:
        self._launch = launch

    def move(self, pool: Tensor, moves: Tensor) -> None:
        _require_indices(moves, pool)
        _require(pool.is_contiguous() and moves.shape[1:] == (2,), "whole pages, and pairs of them")
        if len(moves) and pool.numel():
            word = _word_bytes(pages := pool.flatten(1))
            words = pages.shape[1] * pages.element_size() // word
            grid = len(moves), min(_STRIPES, -(-words // _THREADS))
            self._launch(KernelLaunch("move_pages", word, grid, _THREADS, (pool, moves, np.int64(words))))

    def pack(self, pool: Tensor, slots: Tensor, buffer: Tensor) -> None:
        self._with_buffer("pack_tokens", pool, slots, buffer)

    def unpack(self, pool: Tensor, slots: Tensor, buffer: Tensor) -> None:
        self._with_buffer("unpack_tokens", pool, slots, buffer)

    def write(self, pool: Tensor, slots: Tensor, kv: Tensor) -> None:
        """For one layer. `kv` is (token, the heads of the keys and then of the values, number)."""
        _, layers, heads, _, _, size = pool.shape
        _require(layers == 1 and kv.shape == (len(slots), 2 * heads, size), "one layer's KV for each slot")
        _require(kv.stride()[1:] == (size, 1), "each token's KV in one piece")
        self._by_token("write_kv", pool, slots, kv, kv.stride(0))

    def _with_buffer(self, kernel: str, pool: Tensor, slots: Tensor, buffer: Tensor) -> None:
        shape = (len(slots), *pool.shape[1:4], pool.shape[5])
        _require(buffer.shape == shape and buffer.is_contiguous(), f"a contiguous buffer of {shape}")
        self._by_token(kernel, pool, slots, buffer, pool.stride(1))

    def _by_token(self, kernel: str, pool: Tensor, slots: Tensor, other: Tensor, stride: int) -> None:
        _, layers, heads, _, tokens, size = pool.shape
        _require_indices(slots, pool)
        _require((other.dtype, other.device) == (pool.dtype, pool.device), "values of the pool's type and device")
        _require(pool.stride()[2:] == (2 * tokens * size, tokens * size, size, 1), "each layer's heads in one piece")
        _require(layers <= _MOST_LAYERS, f"at most {_MOST_LAYERS} layers")
        if not other.numel():  # an empty grid is an error
            return
        word = _word_bytes(pool, other)
        page_words, stride_words, row_words = (n * pool.element_size() // word for n in (pool.stride(0), stride, size))
        threads = min(_THREADS, -(-2 * heads * row_words // _WARP) * _WARP)
        sizes = np.int64(page_words), np.int64(stride_words), np.int32(tokens), np.int32(row_words), np.int32(heads)
        self._launch(KernelLaunch(kernel, word, (len(slots), layers), threads, (pool, other, slots, *sizes)))
