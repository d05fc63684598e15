"""Copies arrays between the host and a worker's device."""

import time
from collections.abc import Callable
from typing import Any, Protocol

import torch
from numpy.typing import NDArray
from torch import Tensor

Upload = Callable[[NDArray[Any]], Tensor]


class Staging(Protocol):
    """Moves data to and from one device.

    `download` and `mark` return functions that wait for the device. Another thread may call those functions.
    """

    device: torch.device
    overlaps: bool  # whether the host can continue while the device works
    max_download_bytes: int  # the maximum size that one download should have

    def enter_thread(self) -> None:
        """Prepares the calling thread to wait for the device. Call it once in each such thread."""

    def upload(self, array: NDArray[Any]) -> Tensor:
        """Returns the array as a tensor on the device. The two may share memory."""

    def download(self, tensor: Tensor) -> Callable[[], NDArray[Any]]:
        """Returns a function that returns the tensor as an array. Nothing may write to the tensor afterwards."""

    def mark(self) -> Callable[[], float]:
        """Returns a function that waits for all work queued so far, and returns the monotonic time of its end."""


class PlainStaging:
    """Implements `Staging` with blocking copies. On a CPU it copies nothing, and on a GPU it is the reference."""

    overlaps = False
    max_download_bytes = 2**40  # in effect no limit

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def enter_thread(self) -> None:
        pass

    def upload(self, array: NDArray[Any]) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def download(self, tensor: Tensor) -> Callable[[], NDArray[Any]]:
        array = tensor.cpu().numpy()
        return lambda: array

    def mark(self) -> Callable[[], float]:
        """Records the current time. On a GPU that is correct only right after a download, which has waited for it."""
        now_s = time.monotonic()
        return lambda: now_s
