"""Copies arrays between host and GPU through pinned buffers, on separate streams, so that copies overlap compute."""

import time
import weakref
from collections.abc import Callable
from itertools import cycle
from queue import SimpleQueue
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

UPLOAD_BUFFERS = 16  # the number of pinned buffers that uploads use in turn
UPLOAD_BYTES = 2**21  # the size of each upload buffer; a larger array takes several
DOWNLOAD_BUFFERS = 4  # the number of pinned buffers for downloads, and so of downloaded arrays in use at once


def _pinned_buffers(count: int, size_bytes: int) -> tuple[Tensor, ...]:
    return torch.empty(count, size_bytes, dtype=torch.uint8, pin_memory=True).unbind()


def _record_blocking_event(stream: torch.cuda.Stream) -> torch.cuda.Event:
    """Records an event whose waiter sleeps. By default it would spin, on a core that is needed to launch kernels."""
    event = torch.cuda.Event(blocking=True)  # type: ignore[no-untyped-call]
    event.record(stream)
    return event


class PinnedStaging:
    """Implements the backends' `Staging` protocol with asynchronous copies.

    Each direction has its own stream, because a download waits for compute and would hold up the next step's uploads.
    """

    overlaps = True  # the host may continue while the device works

    def __init__(self, device: torch.device, download_bytes: int, upload_bytes: int = UPLOAD_BYTES) -> None:
        self.device = device
        # The size of a download buffer. torch's pinned allocator would round it up to a power of two anyway.
        self.max_download_bytes = 1 << (download_bytes - 1).bit_length()
        self._upload_stream = torch.cuda.Stream(device)  # type: ignore[no-untyped-call]
        self._download_stream = torch.cuda.Stream(device)  # type: ignore[no-untyped-call]
        self._upload_bytes = upload_bytes
        # Each upload buffer has an event that marks the end of the last copy out of it.
        buffers = _pinned_buffers(UPLOAD_BUFFERS, upload_bytes)
        self._upload_buffers = cycle([(buffer, self._upload_stream.record_event()) for buffer in buffers])
        self._free_download_buffers = SimpleQueue[Tensor]()  # its `put` is safe to call from a finalizer
        for buffer in _pinned_buffers(DOWNLOAD_BUFFERS, self.max_download_bytes):
            self._free_download_buffers.put(buffer)

    def enter_thread(self) -> None:
        """Selects the device in a new thread, which would otherwise open a CUDA context on the first GPU."""
        torch.cuda.set_device(self.device)

    def upload(self, array: NDArray[Any]) -> Tensor:
        """Starts copying `array` to the GPU. The compute stream waits for the copy, so the result is usable at once."""
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        compute = torch.cuda.current_stream(self.device)
        with torch.cuda.stream(self._upload_stream):
            # The target is allocated on this stream, as memory that the compute stream has freed may still be in use.
            target = torch.empty(len(data), dtype=torch.uint8, device=self.device)
            for start in range(0, len(data), self._upload_bytes):
                part = data[start : start + self._upload_bytes]
                buffer, copied = next(self._upload_buffers)
                copied.synchronize()
                buffer.numpy()[: len(part)] = part
                target[start : start + len(part)].copy_(buffer[: len(part)], non_blocking=True)
                copied.record(self._upload_stream)
        compute.wait_stream(self._upload_stream)
        target.record_stream(compute)
        return target.view(getattr(torch, array.dtype.name)).view(array.shape)

    def download(self, tensor: Tensor) -> Callable[[], NDArray[Any]]:
        """Returns a function that waits until `tensor` is computed, copies it to the host and returns the array.

        The array is a pinned buffer itself, unless the tensor is larger than `max_download_bytes`. The buffer
        becomes free again once nothing refers to the array, ZeroMQ included.
        """
        source = tensor.contiguous()
        computed = torch.cuda.current_stream(self.device).record_event()

        def finish() -> NDArray[Any]:
            # Inference mode is set per thread, and tensors created in it cannot be written outside it.
            with torch.inference_mode(), torch.cuda.stream(self._download_stream):
                self._download_stream.wait_event(computed)
                if source.nbytes > self.max_download_bytes:
                    return source.cpu().numpy()
                buffer = self._free_download_buffers.get()
                try:
                    target = buffer[: source.nbytes].view(source.dtype).view(source.shape)
                    target.copy_(source, non_blocking=True)
                    _record_blocking_event(self._download_stream).synchronize()
                    array = target.numpy()
                except BaseException:
                    # Otherwise a few failures would leave no buffer, and the next download would wait for ever.
                    self._free_download_buffers.put(buffer)
                    raise
                weakref.finalize(array, self._free_download_buffers.put, buffer)
                return array

        return finish

    def mark(self) -> Callable[[], float]:
        """Returns a function that waits for all compute launched so far, and then returns the monotonic time."""
        reached = _record_blocking_event(torch.cuda.current_stream(self.device))

        def wait() -> float:
            reached.synchronize()
            return time.monotonic()

        return wait
