"""How arrays reach a worker's device and leave it."""

import time
from collections.abc import Callable
from typing import Any, Protocol

import torch
from numpy.typing import NDArray
from torch import Tensor

Upload = Callable[[NDArray[Any]], Tensor]


class Staging(Protocol):
    """The functions that it returns wait for the device, and may be called in another thread."""

    device: torch.device
    overlaps: bool  # the host may go on while the device works
    most_bytes: int  # that one download should have

    def enter_thread(self) -> None:
        """Once, in that other thread."""

    def upload(self, array: NDArray[Any]) -> Tensor:
        """The tensor may share the array's memory."""

    def download(self, tensor: Tensor) -> Callable[[], NDArray[Any]]:
        """Nothing may write to the tensor afterwards."""

    def mark(self) -> Callable[[], float]:
        """The monotonic time at which the device had done all that it has been given so far."""


class PlainStaging:
    """On a CPU it copies nothing. On a GPU it is the reference, and waits for every copy."""

    overlaps = False
    most_bytes = 2**40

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
        """Right after a download."""
        now_s = time.monotonic()
        return lambda: now_s
