"""Tests the pinned upload and download buffers on a pretend GPU, whose copies complete late."""

import inspect
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import zmq

from tests.cuda.machines import GPU, pretend
from xgpt.cuda import staging
from xgpt.cuda.staging import DOWNLOAD_BUFFERS, PinnedStaging
from xgpt.transport.sockets import open_socket


def round_trip(kind):
    """Sends enough arrays to reuse every buffer. Downloads finish in another thread, as in a worker."""
    generator = np.random.default_rng(0)
    arrays = [generator.random((rows, 5)).astype(np.float32) for rows in (1, 200, 0, *generator.integers(1, 20, 30))]
    with pretend() as machine:
        ring = kind(GPU, 512, 64)
        tensors = [ring.upload(array) for array in arrays]
        finishes = [ring.download(2 * tensor) for tensor in tensors]
        assert not machine.waits
        with ThreadPoolExecutor(1, initializer=ring.enter_thread) as thread:
            results = list(thread.map(lambda finish: finish().copy(), finishes))
    assert all(np.array_equal(result, 2 * array) for result, array in zip(results, arrays, strict=True))


def test_arrays_of_any_size_arrive_and_the_host_never_waits_for_compute():
    round_trip(PinnedStaging)


@pytest.mark.parametrize(
    "wait",
    [
        "copied.synchronize()",
        "copied.record(self._upload_stream)",
        "compute.wait_stream(self._upload_stream)",
        "target.record_stream(compute)",
        "self._download_stream.wait_event(computed)",
        "_record_blocking_event(self._download_stream).synchronize()",
        "torch.cuda.set_device(self.device)",
    ],
)
def test_the_round_trip_fails_if_any_synchronization_is_removed(wait):
    code, names = inspect.getsource(staging), {}
    assert code.count(wait) == 1
    exec(code.replace(wait, "pass"), names)
    with pytest.raises(AssertionError):
        round_trip(names["PinnedStaging"])


def test_a_failed_download_gives_its_buffer_back(monkeypatch):
    def fail(stream):
        raise RuntimeError("the copy failed")

    with pretend():
        ring = PinnedStaging(GPU, 512)
        monkeypatch.setattr(staging, "_record_blocking_event", fail)
        with pytest.raises(RuntimeError, match="the copy failed"):
            ring.download(torch.ones(4, device=GPU))()
    assert ring._free_download_buffers.qsize() == DOWNLOAD_BUFFERS


def test_zeromq_gets_the_pinned_buffer_itself_and_it_is_not_refilled_before_it_is_sent(sockets):
    address, count = f"ipc://{sockets}/late", 3 * DOWNLOAD_BUFFERS
    with (
        pretend(),
        zmq.Context() as context,
        open_socket(context, zmq.PUSH) as out,
        open_socket(context, zmq.PULL) as late,
    ):
        ring, buffers = PinnedStaging(GPU, 2**17), []
        finishes = [ring.download(torch.full((2**15,), float(number), device=GPU)) for number in range(count)]
        out.connect(address)

        def send(finish):
            buffers.append((array := finish()).ctypes.data)
            out.send(array, copy=False)

        with ThreadPoolExecutor(1, initializer=ring.enter_thread) as thread:
            sends = [thread.submit(send, finish) for finish in finishes]
            sends[DOWNLOAD_BUFFERS - 1].result()
            time.sleep(0.05)  # gives a buffer time to be reused too early
            sent_early = len(buffers)
            late.bind(address)
            arrived = [set(np.frombuffer(late.recv(), np.float32)) for _ in range(count)]
    assert arrived == [{number} for number in range(count)]
    assert sent_early == len(set(buffers)) == DOWNLOAD_BUFFERS
