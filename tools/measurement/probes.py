"""Reads a running server's resource use from /proc, and its Prometheus metrics."""

from pathlib import Path
from typing import Any
from urllib.request import urlopen


def _status_field(pid: int, name: str) -> int:
    """Returns a numeric field of /proc/PID/status."""
    status = Path(f"/proc/{pid}/status").read_text()
    after_name = status.partition(f"\n{name}:")[2]
    return int(after_name.split()[0])


def head_pid(status: dict[str, Any]) -> int:
    """Returns the process id of the head, given the server's status. The head is the parent of the fork server."""
    fork_server_pid = _status_field(status["workers"][0]["pid"], "PPid")
    return _status_field(fork_server_pid, "PPid")


def resident_bytes(pid: int) -> int:
    return 1024 * _status_field(pid, "VmRSS")


def peak_resident_bytes(pid: int) -> int:
    return 1024 * _status_field(pid, "VmHWM")


def count_descriptors(pid: int) -> int:
    """Returns the number of file descriptors that a process has open."""
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def read_metric(url: str, name: str, **labels: str) -> float:
    """Returns the sum of a metric's samples that have these labels. `name` is given without the prefix `xgpt:`."""
    with urlopen(f"{url}/metrics") as response:
        lines = response.read().decode().splitlines()
    lines = [line for line in lines if all(f'{label}="{value}"' in line for label, value in labels.items())]
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"xgpt:{name}{{"))
