"""Compiles the raw kernels for real GPUs, and compares their host builds with plain indexing."""

import re
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import torch
from cuda.bindings import nvrtc
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cuda import host
from tests.cuda.machines import GPU, pretend
from tests.support import ROOT
from xgpt.cuda.launcher import raw_arguments
from xgpt.cuda.pages import WORD_BYTES, PageKernels, source
from xgpt.stages.backends.gpu.startup import checked_backend
from xgpt.stages.backends.interface import ModelSizes
from xgpt.stages.backends.kv import reserve

KERNELS = {"pack_tokens", "unpack_tokens", "write_kv", "move_pages"}


@cache
def compiled(code, architecture):
    """Returns the PTX and the machine code, compiled with the options that CuPy adds."""
    status, program = nvrtc.nvrtcCreateProgram(code.encode(), b"pages.cu", 0, [], [])
    options = [f"-arch={architecture}".encode(), b"-std=c++17", b"-ftz=true"]
    [status] = nvrtc.nvrtcCompileProgram(program, len(options), options)

    def read(kind):
        getattr(nvrtc, f"nvrtcGet{kind}")(program, data := bytearray(getattr(nvrtc, f"nvrtcGet{kind}Size")(program)[1]))
        return bytes(data)

    assert (status, read("ProgramLog").strip(b"\0")) == (nvrtc.nvrtcResult.NVRTC_SUCCESS, b"")
    return read("PTX").decode(), read("CUBIN")


def entries(ptx):
    """Returns each kernel's parameters and body."""
    return {name: rest for name, *rest in re.findall(r"\.entry (\w+)\((.*?)\)(.*?)\n}", ptx, re.DOTALL)}


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_86", "sm_90"])
@pytest.mark.parametrize("word_bytes", WORD_BYTES)
def test_every_kernel_compiles_without_a_warning_and_moves_whole_words(architecture, word_bytes):
    ptx, machine_code = compiled(source(word_bytes), architecture)
    assert machine_code.startswith(b"\x7fELF") and set(entries(ptx)) == KERNELS
    for _, body in entries(ptx).values():
        stores = re.findall(r"st\.global(?:\.v(\d))?\.\w(\d+)", body)
        assert {int(count or 1) * int(bits) // 8 for count, bits in stores} == {word_bytes}


def test_every_launch_has_the_types_of_its_kernels_parameters():
    with pretend() as machine:
        for size in (8, 6):
            checked_backend(GPU, "float16", ModelSizes(8, size, False))
    assert {name for _, name, _ in machine.launches} == KERNELS
    assert {code for code, *_ in machine.launches} == set(map(source, WORD_BYTES))
    for code, name, arguments in machine.launches:
        declared = re.search(rf"void {name}\((.*?)\)", code, re.DOTALL)[1].split(",")
        kinds = [np.uint64 if "*" in one else {"Offset": np.int64, "int": np.int32}[one.split()[0]] for one in declared]
        assert list(map(type, arguments)) == kinds
        bits = re.findall(r"\.param \.\w(\d+)", entries(compiled(code, "sm_80")[0])[name][0])
        assert [8 * argument.itemsize for argument in arguments] == list(map(int, bits))


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    """Returns `PageKernels` that run under AddressSanitizer, with alignment and overflow checks."""
    folder = tmp_path_factory.mktemp("launch")

    def launch(order):
        words, memories = [], {}
        for at, one in enumerate(order.arguments):
            if isinstance(one, torch.Tensor):
                memories[path := folder / str(at)] = (
                    torch.empty(0, dtype=torch.uint8).set_(one.untyped_storage()).numpy()
                )
                memories[path].tofile(path)
                one = f"{one.storage_offset() * one.element_size()}@{path}"
            words.append(one)
        command = [host.build(source(order.word_bytes), host.SANITIZED), order.kernel, *order.grid, order.threads]
        # The leak check needs ptrace, which containers often forbid.
        done = subprocess.run(
            list(map(str, command + words)), capture_output=True, env={"ASAN_OPTIONS": "detect_leaks=0"}
        )
        assert not done.returncode, done.stderr.decode()
        for path, memory in memories.items():
            memory[:] = np.fromfile(path, np.uint8)

    return PageKernels(launch)


def noise(dtype, *shape):
    """Returns a tensor of random bit patterns, including NaNs."""
    return torch.randint(256, (*shape[:-1], shape[-1] * dtype.itemsize), dtype=torch.uint8).view(dtype)


def same(one, other):
    return torch.equal(one.contiguous().view(torch.uint8), other.contiguous().view(torch.uint8))


def part_of(data, size):
    first = data.draw(st.integers(0, size - 1))
    return slice(first, data.draw(st.integers(first + 1, size)))


@settings(max_examples=40)
@given(
    st.data(),
    st.sampled_from([torch.float32, torch.float16, torch.bfloat16]),
    st.tuples(st.integers(2, 6), st.integers(1, 3), st.integers(1, 5), st.sampled_from([1, 4, 256])),
    st.sampled_from([3, 8, 12, 64, 136]),
)
def test_the_kernels_equal_indexing_on_random_page_tables(sanitized, data, dtype, shape, size):
    torch.manual_seed(data.draw(st.integers(0, 99)))
    pages, layers, heads, tokens = shape
    pool = noise(dtype, pages, layers, heads, 2, tokens, size)
    expected, part = pool.clone(), (slice(None), part_of(data, layers), part_of(data, heads))

    def random_slots():
        """Returns random slots and their index. The pool's last slot is included, so that an overrun is caught."""
        slots = torch.cat([torch.randperm(pages * tokens - 1)[:40], torch.tensor([pages * tokens - 1])])
        return slots, (slots // tokens, ..., slots % tokens, slice(None))

    slots, index = random_slots()
    sanitized.pack(pool[part], slots, buffer := noise(dtype, *expected[part][index].shape))
    assert same(buffer, expected[part][index])

    slots, index = random_slots()
    sanitized.unpack(pool[part], slots, buffer)
    expected[part][index] = buffer
    assert same(pool, expected)

    (slots, index), layer = random_slots(), part[1].start
    kv = noise(dtype, len(slots), 3 + 2 * heads, size)[:, 3:]
    sanitized.write(pool[:, layer : layer + 1], slots, kv)
    expected[:, layer][index] = kv.unflatten(1, (2, heads)).transpose(1, 2)
    assert same(pool, expected)

    moves = torch.randperm(pages)[: pages // 2 * 2].view(-1, 2)
    sanitized.move(pool, moves)
    expected[moves[:, 1]] = expected[moves[:, 0]]
    assert same(pool, expected)


def test_the_sanitizer_catches_a_slot_past_the_pool(sanitized):
    with pytest.raises(AssertionError, match="AddressSanitizer"):
        sanitized.pack(torch.zeros(2, 1, 1, 2, 4, 8), torch.tensor([8]), torch.zeros(1, 1, 1, 2, 8))


def on_host(order):
    kernel = host.raw_kernel(host.build(source(order.word_bytes), host.SHARED), order.kernel)
    kernel(order.grid, (order.threads,), raw_arguments(order))


def test_offsets_pass_32_bits_and_a_page_may_outnumber_its_threads():
    pages, layers, size = 4400, 300, 7  # 9 GB of address space, of which little is touched
    memory = reserve(2 * pages * layers * 2 * 256 * size)
    pool, kernels = (
        torch.frombuffer(memory, dtype=torch.float16).view(pages, layers, 1, 2, 256, size),
        PageKernels(on_host),
    )
    assert pool[:-2].numel() > 2**32
    kv, last = torch.randn(1, 2, size).half(), torch.tensor([pages * 256 - 1])
    kernels.write(pool[:, -1:], last, kv)
    kernels.pack(pool, last, buffer := torch.empty(1, layers, 1, 2, size, dtype=torch.float16))
    kernels.unpack(pool, last - 1, buffer)
    kernels.move(pool, torch.tensor([[pages - 1, pages - 2]]))
    assert torch.equal(pool[-2, -1, 0, :, -2:], kv[0, :, None].expand(2, 2, size))


POOL, SLOTS, BUFFER = torch.zeros(2, 1, 2, 2, 4, 8), torch.tensor([0, 1]), torch.zeros(2, 1, 2, 2, 8)


@pytest.mark.parametrize(
    "arguments",
    [
        (POOL, SLOTS.int(), BUFFER),
        (POOL, torch.arange(4)[::2], BUFFER),
        (POOL, SLOTS, BUFFER.half()),
        (POOL, SLOTS, BUFFER[:1]),
        (POOL, SLOTS, BUFFER.transpose(2, 3)),
        (POOL[..., :2, :], SLOTS, BUFFER),
        (POOL, SLOTS.to("meta"), BUFFER),
    ],
)
def test_what_a_raw_kernel_would_misread_is_refused(arguments):
    with pytest.raises(ValueError, match="a page kernel needs"):
        PageKernels(pytest.fail).pack(*arguments)


def test_our_folder_does_not_hide_nvidias_package():
    subprocess.run([sys.executable, "-c", "import cuda.pathfinder"], cwd=ROOT, check=True)
