"""The cores and the memory that this process may use, under its affinity and its cgroups."""

import math
import os
import platform
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from xgpt.core.device import Device

ROOT = Path("/")


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _field(text: str, name: str) -> str | None:
    found = re.search(rf"^{name}[\s:]+(.*)$", text, re.MULTILINE)
    return found[1] if found else None


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """This process's groups of version 1 and 2, with their ancestors, whose limits hold too."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount, own = root / "sys/fs/cgroup" / (controllers and controller), Path(name.lstrip("/"))
            yield from (mount / group for group in (own, *own.parents))


def _cpu_quota(root: Path) -> float:
    quotas = [math.inf]
    for group in _cgroups(root, "cpu"):
        words = " ".join(_read(group / name) for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")).split()
        if len(words) == 2 and words[0].isdigit():
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


def usable_device(root: Path = ROOT) -> Device:
    """One thread for each physical core, and no more than the CPU quota pays for."""
    cores: dict[str, list[int]] = {}
    for processor in sorted(os.sched_getaffinity(0)):
        siblings = _read(root / f"sys/devices/system/cpu/cpu{processor}/topology/thread_siblings_list")
        cores.setdefault(siblings or str(processor), []).append(processor)
    processors = tuple(processor for core in cores.values() for processor in core)
    return Device(processors=processors, threads=max(1, int(min(len(cores), _cpu_quota(root)))))


def available_memory(root: Path = ROOT) -> int:
    """Bytes. Cached files count as free, since the system gives them up."""
    available = [int((_field(_read(root / "proc/meminfo"), "MemAvailable") or "0").split()[0]) * 1024]
    for group in _cgroups(root, "memory"):
        limit = (_read(group / "memory.max") or _read(group / "memory.limit_in_bytes")).strip()
        if limit.isdigit():
            stat = _read(group / "memory.stat")
            available.append(max(0, int(limit) - int(_field(stat, "(?:anon|total_rss)") or 0)))
    return min(available)


def allow_many_files() -> None:
    """Each connection is one, and the usual soft limit is 1,024."""
    with suppress(ValueError, OSError):
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def describe(device: Device) -> str:
    """Tells machines apart, as far as a profile depends on them."""
    info = _read(ROOT / "proc/cpuinfo")
    name = _field(info, "model name") or platform.machine()
    # Virtual machines give one name to several generations of processor.
    generation = ".".join(filter(None, (_field(info, key) for key in ("cpu family", "model(?=\t)", "CPU part"))))
    return f"{name} ({generation}), {device.threads} core{'s' * (device.threads > 1)}"
