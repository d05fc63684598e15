"""A real systemd, as the first process of a container that has the shipped units and no network but its loopback."""

import os
import shutil
import site
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.support import ROOT, wait_for

_FILES = {
    "etc/os-release": "ID=test\n",
    "etc/passwd": "root:x:0:0::/root:/bin/sh\nxgpt:x:900:900::/:/bin/false\nmember:x:901:900::/:/bin/sh\n",
    "etc/group": "root:x:0:\nxgpt:x:900:\n",
    "etc/hosts": "127.0.0.1 localhost\n",
    "etc/systemd/system/empty.target": "[Unit]\nWants=systemd-journald.service\n",
    # No service of the host's distribution starts.
    "etc/systemd/system/sysinit.target": "[Unit]\nDefaultDependencies=no\n",
    "etc/systemd/system/basic.target": "[Unit]\nDefaultDependencies=no\n",
    "opt/xgpt/bin/python": "#!/bin/sh\nexport LD_LIBRARY_PATH=/opt/python/lib PYTHONPATH=/opt/project:/opt/packages\n"
    'exec /opt/python/bin/python3 "$@"\n',
    "opt/xgpt/bin/xgpt": '#!/bin/sh\nexec /opt/xgpt/bin/python -m xgpt "$@"\n',
}


class Container:
    def __init__(self, root, init_pid):
        self.root = root
        self._enter = ["nsenter", "--all", "--target", str(init_pid), "env", "--ignore-environment", "PATH=/usr/bin"]

    def command(self, *arguments):
        return [*self._enter, *map(str, arguments)]

    def run(self, *arguments, check=True):
        done = subprocess.run(self.command(*arguments), capture_output=True, text=True)
        assert not (check and done.returncode), done.stdout + done.stderr + self.log()
        return done

    def show(self, name, unit="xgpt"):
        return self.run("systemctl", "show", "--value", "--property", name, unit).stdout.strip()

    def log(self):
        return self.run("journalctl", "--no-pager", "--output=cat", check=False).stdout


def _write_root(root, checkpoint, settings):
    for name, text in _FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
        (root / name).chmod(0o755 if name.startswith("opt") else 0o644)
    for name in ("bin", "sbin", "lib", "lib64"):
        (root / name).symlink_to(f"usr/{name}")
    (root / "usr").mkdir()
    for unit in (ROOT / "configs/systemd").glob("*.service"):
        shutil.copy(unit, root / "etc/systemd/system")
    for wanted in Path("/usr/lib/systemd/system").glob("*.target.wants/*"):
        if "journald" not in wanted.name:
            with suppress(FileExistsError):
                (root / "etc/systemd/system" / wanted.name).symlink_to("/dev/null")
    (root / "etc/xgpt").mkdir()
    (root / "etc/xgpt/xgpt.toml").write_text((ROOT / "configs/systemd/xgpt.toml").read_text() + settings)
    model = shutil.copytree(checkpoint, root / "var/lib/xgpt/model")
    subprocess.run(["chmod", "-R", "a+rX", model, root], check=True)


def _own_cgroups(cleanup):
    """Returns new cgroups below this process's own, in the hierarchies that systemd organizes."""
    own = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    base = Path("/sys/fs/cgroup")
    mounts = {"": base / "unified", "name=systemd": base / "systemd"} if "name=systemd" in own else {"": base}
    groups = [mount / own[name].lstrip("/") / f"xgpt-test-{os.getpid()}" for name, mount in mounts.items()]
    for group in groups:
        group.mkdir()
        cleanup.callback(subprocess.run, ["find", group, "-depth", "-type", "d", "-delete"])
    return groups


@contextmanager
def booted(root, checkpoint, settings=""):
    if os.geteuid() or not shutil.which("systemd-nspawn"):
        pytest.skip("a container with systemd needs root, and systemd-nspawn from the package systemd-container")
    _write_root(root, checkpoint, settings)
    binds = {
        "/usr": "/usr",
        sys.base_prefix: "/opt/python",
        site.getsitepackages()[0]: "/opt/packages",
        ROOT: "/opt/project",
    }
    with ExitStack() as cleanup:
        groups = _own_cgroups(cleanup)
        process = subprocess.Popen(
            [
                *("systemd-nspawn", "--directory", root, "--private-network", "--register=no", "--keep-unit"),
                *("--console=pipe", "--link-journal=no", "--resolv-conf=off", "--timezone=off"),
                *(f"--bind-ro={source}:{target}" for source, target in binds.items()),
                *("--setenv=container=test", "/usr/lib/systemd/systemd", "--unit=empty.target"),
            ],
            stdin=subprocess.DEVNULL,
            preexec_fn=lambda: [(group / "cgroup.procs").write_text("0") for group in groups],
        )
        cleanup.callback(process.wait)

        def find_init():
            assert process.poll() is None, "the container has not started"
            return next((one for one in psutil.Process(process.pid).children() if one.name() == "systemd"), None)

        init = wait_for(find_init)
        cleanup.callback(init.kill)  # the kernel then ends every process of the container
        container = Container(root, init.pid)
        wait_for(lambda: container.run("systemctl", "is-active", "empty.target", check=False).returncode == 0)
        yield container
