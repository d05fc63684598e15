"""Finds the cores and the memory that this process may use, given its CPU affinity and its cgroups."""

import math
import os
import platform
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from xgpt.core.device import Device

ROOT = Path("/")  # the folder that holds proc/ and sys/; tests pass another


def _read_or_empty(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _field(text: str, name_pattern: str) -> str | None:
    """Returns the value in the first line of the form "name: value" or "name value" whose name matches the pattern."""
    match = re.search(rf"^{name_pattern}[\s:]+(.*)$", text, re.MULTILINE)
    return match[1] if match else None


def _cgroup_folders(root: Path, controller: str) -> Iterator[Path]:
    """Yields the folders of this process's cgroups, v1 and v2, and of their ancestors, whose limits also apply."""
    for line in _read_or_empty(root / "proc/self/cgroup").splitlines():
        _, controllers, group_name = line.split(":", 2)
        if not controllers:  # v2 has one hierarchy for all controllers
            mount = root / "sys/fs/cgroup"
        elif controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / controller
        else:
            continue
        group = Path(group_name.lstrip("/"))
        yield mount / group
        for ancestor in group.parents:
            yield mount / ancestor


def _cpu_quota(root: Path) -> float:
    """Returns the tightest CPU quota of the cgroups, in cores, or infinity if there is none."""
    quota_cores = math.inf
    for folder in _cgroup_folders(root, "cpu"):
        # In v2, cpu.max holds both the quota and the period. In v1, each has its own file.
        texts = [_read_or_empty(folder / name) for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
        words = " ".join(texts).split()
        if len(words) == 2 and words[0].isdigit():  # an unlimited quota reads "max" or -1
            quota_us, period_us = map(int, words)
            quota_cores = min(quota_cores, quota_us / period_us)
    return quota_cores


def usable_device(root: Path = ROOT) -> Device:
    """Returns the usable CPUs as one device, with a thread for each physical core but no more than the CPU quota.

    The logical processors of a core are adjacent in the device's list.
    """
    processors_by_core: dict[str, list[int]] = {}
    for processor in sorted(os.sched_getaffinity(0)):
        siblings = _read_or_empty(root / f"sys/devices/system/cpu/cpu{processor}/topology/thread_siblings_list")
        processors_by_core.setdefault(siblings or str(processor), []).append(processor)
    processors = tuple(processor for core in processors_by_core.values() for processor in core)
    usable_cores = min(len(processors_by_core), _cpu_quota(root))
    return Device(processors=processors, threads=max(1, int(usable_cores)))


def available_memory(root: Path = ROOT) -> int:
    """Returns the available memory in bytes. Cached files count as available, since the kernel can evict them."""
    meminfo_value = _field(_read_or_empty(root / "proc/meminfo"), "MemAvailable") or "0"
    available_bytes = int(meminfo_value.split()[0]) * 1024  # the value reads "123 kB"
    for folder in _cgroup_folders(root, "memory"):
        # Of each pair of names, the first belongs to cgroup v2 and the second to v1.
        limit = (_read_or_empty(folder / "memory.max") or _read_or_empty(folder / "memory.limit_in_bytes")).strip()
        if limit.isdigit():
            used_bytes = int(_field(_read_or_empty(folder / "memory.stat"), "(?:anon|total_rss)") or 0)
            available_bytes = min(available_bytes, max(0, int(limit) - used_bytes))
    return available_bytes


def raise_open_file_limit() -> None:
    """Raises the soft limit on open files, usually 1,024, to the hard limit. Each connection counts as a file."""
    with suppress(ValueError, OSError):
        _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


def describe(device: Device) -> str:
    """Returns the CPU's name, generation and core count, which identify a machine as far as a profile depends on it."""
    cpuinfo = _read_or_empty(ROOT / "proc/cpuinfo")
    name = _field(cpuinfo, "model name") or platform.machine()
    # Virtual machines report one name for several generations of processor. The lookahead excludes "model name".
    generation_parts = [_field(cpuinfo, pattern) for pattern in ("cpu family", "model(?=\t)", "CPU part")]
    generation = ".".join(part for part in generation_parts if part)
    unit = "cores" if device.threads > 1 else "core"
    return f"{name} ({generation}), {device.threads} {unit}"
