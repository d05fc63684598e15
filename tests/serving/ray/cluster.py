"""Two Ray nodes, each in a network namespace of its own, joined by a veth pair and with no route out."""

import os
import secrets
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import xgpt
from tests.support import wait_for

HOSTS = ("10.77.0.1", "10.77.0.2")
ADDRESS = f"{HOSTS[0]}:6379"
_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_enable_worker_prestart": "0", "RAY_enable_metrics_collection": "0"}
_TOKEN = {"RAY_AUTH_TOKEN": secrets.token_hex(32)}


def skip_without_namespaces():
    if absent := [name for name in ("ip", "tc", "unshare", "nsenter", "taskset") if not shutil.which(name)]:
        pytest.skip(f"a cluster in namespaces needs {', '.join(absent)}, from iproute2 and util-linux")
    trial = ["unshare", "--net", "--mount", "ip", "link", "add", "wire0", "type", "veth", "peer", "name", "wire1"]
    if (done := subprocess.run(trial, capture_output=True, text=True)).returncode:
        pytest.skip(f"network namespaces cannot be made here, as only root may: {done.stderr.strip()}")


def _end(process):
    """Kills a process and all its descendants, as if their machine had lost power."""
    with suppress(psutil.NoSuchProcess):
        for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


class Cluster:
    def __init__(self, folder, cleanup: ExitStack):
        self.folder, self._cleanup, self._nodes = folder, cleanup, {}
        holder = ["unshare", "--net", "--mount", "sh", "-c", "echo; read _"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._holders = [cleanup.enter_context(subprocess.Popen(holder, **pipes)) for _ in HOSTS]
        for process in self._holders:
            process.stdout.readline()
        self.on(0, "ip", "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", self._holders[1].pid)
        for node, host in enumerate(HOSTS):
            self.on(node, "ip", "address", "add", f"{host}/24", "dev", "wire")
            self.on(node, "ip", "link", "set", "wire", "up")
            self.on(node, "ip", "link", "set", "lo", "up")
        self.boot(0)
        self.boot(1)

    def _inside(self, node, *words):
        return list(map(str, ["nsenter", "--target", self._holders[node].pid, "--net", "--mount", *words]))

    def on(self, node, *words):
        return subprocess.run(self._inside(node, *words), check=True, stdout=subprocess.PIPE, text=True).stdout

    def _spawn(self, node, *words, **streams):
        return subprocess.Popen(self._inside(node, *words), env=os.environ | _QUIET | _TOKEN, text=True, **streams)

    def boot(self, node):
        role = ["--head", "--include-dashboard=false", f"--temp-dir={self.folder}"] if node == 0 else []
        flags = [f"--node-ip-address={HOSTS[node]}", "--num-cpus=1", f"--object-store-memory={80 * 2**20}", "--block"]
        ray = [Path(sys.executable).with_name("ray"), "start", "--disable-usage-stats"]
        core = sorted(os.sched_getaffinity(0))[-node]
        with (log := self.folder / f"node-{node}.log").open("w") as file:
            words = ["taskset", "-c", core, *ray, *(role or [f"--address={ADDRESS}"]), *flags]
            self._nodes[node] = process = self._spawn(node, *words, stdout=file, stderr=file)
        self._cleanup.callback(_end, process)
        wait_for(lambda: "Ray runtime started" in log.read_text() or process.poll() is not None, 120)
        assert process.poll() is None, log.read_text()

    def kill(self, node):
        _end(self._nodes[node])

    @contextmanager
    def changed(self, node, change, undoing):
        self.on(node, *change)
        try:
            yield
        finally:
            self.on(node, *undoing)

    def cut(self):
        return self.changed(1, ["ip", "link", "set", "wire", "down"], ["ip", "link", "set", "wire", "up"])

    def slowed(self, rate):
        add = ["tc", "qdisc", "add", "dev", "wire", "root", "tbf", "rate", rate, "burst", "4kb", "limit", "4mb"]
        return self.changed(0, add, ["tc", "qdisc", "del", "dev", "wire", "root"])

    def replaced(self, path, other):
        """Makes `path` show the contents of `other`, on the second machine only."""
        return self.changed(1, ["mount", "--bind", other, path], ["umount", "--lazy", path])

    @contextmanager
    def command(self, name, *arguments, ray=True):
        """Runs an xgpt command on the first machine."""
        words = [sys.executable, "-P", "-m", "xgpt", name, *arguments]
        if ray:
            words += ["--ray", ADDRESS]
        with self._spawn(0, *words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            try:
                yield process
            finally:
                process.kill()

    @contextmanager
    def serving(self, *arguments):
        with self.command("serve", *arguments, "--endpoint", f"ipc://{self.folder}/xgpt") as server:
            line = server.stdout.readline()
            assert line.startswith("ready on "), server.stderr.read()
            with xgpt.Client(line.split()[2]) as client:
                try:
                    yield server, client
                finally:
                    if server.poll() is None:
                        server.terminate()
                        server.terminate()
                        print(server.communicate(timeout=60)[1])
