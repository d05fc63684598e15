import os

import psutil
import pytest

from xgpt.core.device import Device
from xgpt.serving.host.machine import available_memory, usable_device

GIB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Fakes a machine with 64 GiB and eight cores of two processors each. One core is outside the affinity."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)) - {7, 15})

    def make(files):
        base = {
            f"sys/devices/system/cpu/cpu{n}/topology/thread_siblings_list": f"{n % 8},{n % 8 + 8}" for n in range(16)
        }
        for name, text in (base | {"proc/meminfo": f"MemFree: 1 kB\nMemAvailable:  {2**26} kB"} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return tmp_path

    return make


def test_a_thread_gets_a_physical_core_within_the_affinity(machine):
    root = machine({})
    assert usable_device(root) == Device(processors=(0, 8, 1, 9, 2, 10, 3, 11, 4, 12, 5, 13, 6, 14), threads=7)
    assert available_memory(root) == 64 * GIB


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/outer/inner",
            "sys/fs/cgroup/outer/inner/cpu.max": "max 100000",
            "sys/fs/cgroup/outer/inner/memory.max": "max",
            "sys/fs/cgroup/outer/cpu.max": "250000 100000",
            "sys/fs/cgroup/outer/memory.max": 4 * GIB,
            "sys/fs/cgroup/outer/memory.stat": f"anon {GIB}\nfile {2 * GIB}",
        },
        {
            "proc/self/cgroup": "4:memory:/unseen\n3:cpu,cpuacct:/unseen",
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": 200000,
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": 100000,
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 4 * GIB,
            "sys/fs/cgroup/memory/memory.stat": f"total_cache {2 * GIB}\ntotal_rss {GIB}",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_cgroup_limits_hold(machine, files):
    root = machine(files)
    assert (usable_device(root).threads, available_memory(root)) == (2, 3 * GIB)


def test_workers_divide_the_cores_unless_they_outnumber_them():
    device = Device(processors=(0, 3, 1, 4, 2, 5), threads=3)
    assert [(part.processors, part.threads) for part in device.split(2)] == [((0, 3, 1, 4), 2), ((2, 5), 1)]
    assert device.split(4) == [Device(processors=device.processors, threads=1)] * 4


def test_each_worker_is_pinned_to_its_share(client):
    pinned = [psutil.Process(worker["pid"]).cpu_affinity() for worker in client.status()["workers"]]
    for processors, device in zip(pinned, usable_device().split(2), strict=True):
        assert set(processors) <= set(device.processors)
