"""Pretend GPUs, behind torch's own interface, so that the GPU path runs unchanged on a machine without any.

Their tensors lie in host memory and carry a mark. They may not mix with others or go to NumPy, every wait of the host
is noted, copies complete late, and a stream may touch only what it has waited for. CuPy's kernels are the host builds
of the same source, Triton's run in its interpreter, a graph is a record of operations, and NCCL is gloo.
This finds faults in our logic. It says nothing of speed, or of a real driver.
"""

import json
import os
import sys
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tests.cuda import host, libraries
from tests.cuda.recording import NotCapturable, Record
from tests.cuda.streams import LOCK, Event, Stream
from xgpt.stages.backends.gpu.triton_launcher import TritonLauncher
from xgpt.stages.model import graphs

_LAUNCH_TRITON = TritonLauncher.__call__
_NO_WORK = {"__get__", "__len__", "view", "stride", "size", "numel", "element_size", "data_ptr", "is_contiguous"}
_NO_WORK |= {"untyped_storage"}
_WRITING = {"__setitem__", "__iadd__", "all_reduce"}
_WAITING = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "nonzero", "repeat_interleave"}


@dataclass
class Mark:
    """Marks a storage as lying on a pretend GPU."""

    device: torch.device
    streams: set  # the streams that the allocator knows to use the tensor
    written: tuple  # the stream that last wrote the tensor, and that stream's `issued` count then


def _tensors(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _mark(tensor):
    return getattr(tensor.untyped_storage(), "mark", None)


def _interpret(launcher, kernel, grid, /, **arguments):
    """Triton's interpreter has no arithmetic in bfloat16, so it gets such tensors in float32."""
    narrow = {name: value for name, value in arguments.items() if getattr(value, "dtype", None) == torch.bfloat16}
    wide = {name: value.float() for name, value in narrow.items()}
    _LAUNCH_TRITON(launcher, kernel, grid, **arguments | wide)
    if "y" in narrow:
        narrow["y"].copy_(wide["y"])


@dataclass
class Machine(TorchFunctionMode):
    """Intercepts torch calls to imitate GPUs, and records the waits, calls and kernel launches."""

    gpus: int = 1
    major: int = 8
    free_bytes: int = 2**32
    largest_bytes: int | None = None  # the largest allocation that succeeds, if less than is free
    cupy: bool = True
    flash: bool = True  # False saves seconds where no model can use it
    triton: bool = True
    interprets_attention: bool = False  # otherwise a quick stand-in replaces those Triton kernels
    graph_sizes: tuple = (1, 2, 4, 8, 16)
    broken: str = ""  # a kernel that does nothing; or "flash", "capture" or "replay"
    libraries: dict = field(default_factory=dict)  # host builds, by their source

    def __post_init__(self):
        self.waits, self.calls, self.launches = [], [], []
        self._thread = threading.local()
        self._has_workspace = False  # whether cuBLAS has one from an earlier product
        self._record = None  # of the graph that is being captured
        self._compute = [Stream(torch.device("cuda", n), lambda: self.waits.append("event")) for n in range(self.gpus)]

    def set_device(self, device):
        if not torch.overrides._get_current_function_mode_stack():
            self.__enter__()  # a mode belongs to a thread, as the current device does
        self._thread.stream = self._compute[device if isinstance(device, int) else device.index]

    def set_stream(self, stream):
        stream.on_wait = self.current_stream(stream.device).on_wait
        self._thread.stream = stream

    def current_stream(self, device=None):
        stream = getattr(self._thread, "stream", None)
        assert stream and device in (None, stream.device), "this would open a context on a second GPU"
        return stream

    @contextmanager
    def stream(self, stream):
        before, self._thread.stream = self.current_stream(stream.device), stream
        try:
            yield
        finally:
            self._thread.stream = before

    def _claim(self, marks):
        """Returns the current stream, after checking that it has waited for the writers of these tensors."""
        stream = self.current_stream(marks[0].device)
        for writer, count in (mark.written for mark in marks):
            assert writer is stream or stream.seen.get(writer, 0) >= count, "a stream has not waited for another"
        return stream

    def _made(self, result, stream):
        stream.issued += 1
        for tensor in _tensors([result]):
            if not _mark(tensor):
                if tensor.nbytes > (self.largest_bytes or self.free_bytes):
                    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate more")
                tensor.untyped_storage().mark = Mark(stream.device, {stream}, (stream, stream.issued))
        return result

    def _copy(self, target, source, non_blocking=False):
        stream = self._claim([mark for mark in map(_mark, (source, target)) if mark])
        if self._record:
            raise NotCapturable("a graph would copy the same host memory again")
        on_host = source if _mark(target) else target
        assert source.dtype == target.dtype and source.is_contiguous() and target.is_contiguous()
        assert non_blocking and hasattr(on_host.untyped_storage(), "pinned"), "this copy would make the host wait"
        to, data = (one.view(-1).view(torch.uint8).numpy() for one in (target, source))
        stream.enqueue(lambda: np.copyto(to, data))
        if mark := _mark(target):
            mark.written = stream, stream.issued
        return target

    def _to(self, tensor, *arguments, copy=False):
        device, dtype, *_ = torch._C._nn._parse_to(*arguments)
        mark, dtype = _mark(tensor), dtype or tensor.dtype
        if device is None or (device.type == "cuda") == bool(mark):
            return self._compute_on(Tensor.to, "to", (tensor, dtype), {"copy": copy})
        self.waits.append("to")
        if not mark:
            return self._made(tensor.to(dtype, copy=True), self.current_stream(device))
        self._claim([mark]).run_until()
        return tensor.to(dtype, copy=True)

    def _as_one_kernel(self, function, *arguments, **options):
        work = partial(function, *arguments, **options)
        return self._record.as_one_kernel(work) if self._record else work()

    def _compute_on(self, function, name, arguments, options):
        tensors = list(_tensors([*arguments, *options.values()]))
        marks = [mark for mark in map(_mark, tensors) if mark]
        if not marks:
            return function(*arguments, **options)
        if name in ("__getitem__", "__setitem__"):
            index = arguments[1] if isinstance(arguments[1], tuple) else arguments[1:2]
            if any(isinstance(one, list | np.ndarray) or getattr(one, "dtype", 0) == torch.bool for one in index):
                self.waits.append(name)
            if name == "__getitem__" and len(tensors) == 1 and all(isinstance(one, slice) for one in index):
                return function(*arguments)
        if name in _NO_WORK:
            return function(*arguments, **options)
        assert name != "numpy", "a GPU's tensor cannot go to NumPy"
        assert all(_mark(one) or not one.dim() for one in tensors), f"{name} mixes tensors of the host and of a GPU"
        stream = self._claim(marks)
        assert all(stream in mark.streams for mark in marks), "the allocator may reuse this memory too soon"
        stream.run_until()
        self.calls.append(name)
        self.waits += [name] * (name in _WAITING)
        self._has_workspace |= name in ("mm", "linear")
        if name == "scaled_dot_product_attention":
            libraries.check_fused_attention(*arguments[:3])
        if name == "all_reduce":
            function = partial(self._as_one_kernel, function)
        if name == "_varlen_attn":
            result = self._as_one_kernel(libraries.flash, self.major, *arguments)
            return self._made((result[0].roll(int(self.broken == "flash"), 0), *result[1:]), stream)
        if name == "mm":
            return self._made(libraries.widening_product(self.major, *arguments, **options), stream)
        result = self._made(function(*arguments, **options), stream)
        if "out" in options or name in _WRITING or (name.endswith("_") and not name.endswith("__")):
            _mark(options.get("out", arguments[0])).written = stream, stream.issued
        return result

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = function.__name__, dict(options or {})
        mark = _mark(arguments[0]) if arguments and isinstance(arguments[0], Tensor) else None
        if options.pop("pin_memory", False):
            (result := function(*arguments, **options).fill_(255)).untyped_storage().pinned = True
            return result
        if getattr(options.get("device"), "type", None) == "cuda":
            stream = self.current_stream(options.pop("device"))
            result = function(*arguments, **options)
            return self._made(result.fill_(255) if name == "empty" else result, stream)
        if name == "__get__" and mark and function.__self__.__name__ in ("device", "is_cpu"):
            return mark.device if function.__self__.__name__ == "device" else False
        if name in ("to", "cpu"):
            return self._to(*arguments, *["cpu"] * (name == "cpu"), **options)
        if name == "copy_" and bool(mark) != bool(_mark(arguments[1])):
            return self._copy(*arguments, **options)
        return self._compute_on(function, name, arguments, options)

    def _cupy(self):
        launching = []

        class External:
            def __init__(self, stream):
                self._stream = stream

            def __enter__(self):
                launching.append(self._stream)

            def __exit__(self, *_):
                launching.pop()

        def raw_kernel(code, name):
            kernel = host.raw_kernel(self.libraries.get(code) or host.build(code, host.SHARED), name)

            def launch(grid, block, arguments):
                assert launching == [self.current_stream()], "a kernel must run on torch's stream"
                with LOCK:
                    launching[0].run_until()
                    self.launches.append((code, name, arguments))
                    self.calls.append(name)
                    return None if name == self.broken else self._as_one_kernel(kernel, grid, block, arguments)

            return launch

        device = SimpleNamespace(use=lambda: None)
        cuda = SimpleNamespace(Device=lambda index: device, Stream=SimpleNamespace(from_external=External))
        return SimpleNamespace(cuda=cuda, RawKernel=raw_kernel, __spec__=None)

    def _launch_triton(self, launcher, kernel, grid, /, **arguments):
        marks = [_mark(tensor) for tensor in _tensors(arguments.values())]
        assert all(marks) and all(grid), "a kernel takes tensors of the GPU, and no empty grid"
        stream = self._claim(marks)
        assert all(stream in mark.streams for mark in marks), "the allocator may reuse this memory too soon"
        stream.run_until()
        stream.issued += 1
        self.calls.append(kernel)
        stand_in = None if self.interprets_attention else getattr(libraries, kernel, None)
        if kernel != self.broken:
            with torch._C.DisableTorchFunction():
                self._as_one_kernel(stand_in or partial(_interpret, launcher, kernel, grid), **arguments)

    @contextmanager
    def _capture(self, graph, pool, stream, capture_error_mode):
        assert stream is self.current_stream() and stream not in self._compute, "the default stream cannot be captured"
        assert not self._has_workspace, "destroying any graph would free the cuBLAS workspace that this one uses"
        stream.run_until()
        waits = len(self.waits)
        self._record = graph.record = Record()
        try:
            with graph.record:
                yield
        finally:
            self._record = None
        if self.waits[waits:] or self.broken == "capture":
            raise NotCapturable(f"the host has waited for the device: {self.waits[waits:]}")
        with torch._C.DisableTorchFunction():
            graph.record.spoil()
        if self.broken == "replay":
            del graph.record.jobs[len(graph.record.jobs) // 2 :]

    def _graph(self):
        def replay():
            stream = self.current_stream()
            stream.run_until()
            stream.issued += 1
            self.calls.append("replay")
            with torch._C.DisableTorchFunction():
                graph.record.replay()

        return (graph := SimpleNamespace(replay=replay))

    def install(self, patch):
        """Patches torch and CuPy. `patch` has `setattr` and `setitem`, like pytest's `MonkeyPatch`."""
        if self.flash:  # before the patches: it brings torch's compiler, which inspects torch.cuda
            import_module("torch.nn.attention.varlen")
        card = SimpleNamespace(name="Pretend", major=self.major, minor=0, total_memory=2**32, multi_processor_count=2)
        join = torch.distributed.init_process_group

        def join_over_gloo(backend, device_id, **options):
            assert (backend, device_id) == ("nccl", self.current_stream().device)
            join("gloo", **options)

        for name, value in {
            "init": lambda: None,
            "device_count": lambda: self.gpus,
            "get_device_properties": lambda index: card,
            "get_device_capability": lambda device: (self.major, 0),
            "can_device_access_peer": lambda one, other: True,
            "mem_get_info": lambda index: (self.free_bytes, card.total_memory),
            "memory_reserved": lambda index: 0,
            "synchronize": lambda device=None: self.current_stream(device).record_event().synchronize(),
            "Stream": Stream,
            "Event": Event,
            "CUDAGraph": self._graph,
            "graph": self._capture,
            "graph_pool_handle": object,
            **{name: getattr(self, name) for name in ("set_device", "set_stream", "current_stream", "stream")},
        }.items():
            patch.setattr(torch.cuda, name, value)
        patch.setattr(Tensor, "record_stream", lambda tensor, stream: _mark(tensor).streams.add(stream))
        patch.setattr(Event, "current_stream", self.current_stream)
        patch.setitem(vars(torch._C), "_cuda_clearCublasWorkspaces", partial(setattr, self, "_has_workspace", False))
        patch.setattr(torch.version, "cuda", "13.0")
        patch.setattr(torch.distributed, "init_process_group", join_over_gloo)
        patch.setitem(sys.modules, "cupy", self._cupy() if self.cupy else None)
        patch.setattr(TritonLauncher, "__call__", lambda *names, **arguments: self._launch_triton(*names, **arguments))
        if not self.triton:
            patch.setattr(TritonLauncher, "__init__", lambda launcher: import_module("no.triton"))
        patch.setattr(graphs, "SIZES", tuple(self.graph_sizes))


def install_permanently():
    """Installs the pretend machine for the whole life of a worker's process."""
    Machine(**json.loads(os.environ["PRETEND"])).install(SimpleNamespace(setattr=setattr, setitem=dict.__setitem__))
