"""The server and the scheduler daemon, as systemd runs them."""

import os
import shutil
import signal
import socket
import subprocess
from contextlib import ExitStack, contextmanager, suppress

import psutil
import pytest

from tests.support import ROOT, command, pids_of, serving, wait_for, write_schedule


@contextmanager
def manager(address):
    """Yields the environment of a unit, and a function that reads its messages up to a given one."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(address.replace("@", "\0"))

        def until(wanted, timeout_s=60):
            listener.settimeout(timeout_s)
            lines = []
            with suppress(TimeoutError):
                while not any(wanted in line for line in lines):
                    lines += listener.recv(4096).decode().split("\n")
            return lines

        yield {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": 200_000}, until


def test_the_server_reports_start_up_progress_and_its_drain(checkpoint, tmp_path, sockets):
    (tmp_path / "x.toml").write_text(
        f'model = "{checkpoint}"\nschedule = "{write_schedule(tmp_path).name}"\nhang = "inf"'
    )
    with (
        manager(str(sockets / "notify")) as (unit, until),
        serving("--config", tmp_path / "x.toml", **unit) as (server, client),
    ):
        lines = until("READY=1")
        assert lines[-1] == "READY=1" and "EXTEND_TIMEOUT_USEC=30000000" in lines
        [worker] = pids_of(client)
        assert "NOTIFY_SOCKET" not in psutil.Process(worker).environ()
        assert until("WATCHDOG=1")[-1] == "WATCHDOG=1"
        chunks = client.stream("Hi", max_tokens=4000, ignore_eos=True)
        next(chunks)
        os.kill(worker, signal.SIGSTOP)
        wait_for(lambda: not until("WATCHDOG=1", 1))  # the head still runs, but nothing advances
        assert client.status()["running"] == 1
        os.kill(worker, signal.SIGCONT)
        assert until("WATCHDOG=1")[-1] == "WATCHDOG=1"
        chunks.close()
        server.terminate()
        assert until("STOPPING=1")[-2:] == ["STOPPING=1", "EXTEND_TIMEOUT_USEC=330000000"]
        assert server.wait() == 0


def test_the_daemon_improves_a_schedule_restores_it_after_a_restart_and_may_die(checkpoint, tmp_path, sockets):
    endpoint = ["--endpoint", sockets / "server"]
    flags = [checkpoint, "--schedule", write_schedule(tmp_path, decode_batch=1), *endpoint]
    with (
        manager(f"@{sockets}") as (unit, until),
        command("scheduler", *endpoint, **unit) as daemon,
        ExitStack() as cleanup,
    ):
        assert "READY=1" in until("waiting for it")
        with serving(*flags, XGPT_CACHE=tmp_path) as (first, client):  # without any profile
            client.generate_many([[1] * 20] * 60, max_tokens=20, ignore_eos=True)
            assert "a gain" in until("schedule 2 acknowledged")[-1]
            better = client.status()["schedule"]
            assert better["decode_batch"] > 1
            assert until("WATCHDOG=1")[-1] == "WATCHDOG=1"
            second_daemon = cleanup.enter_context(command("scheduler", *endpoint))
            assert "another scheduler daemon is following this server; standing by" in second_daemon.stderr.readline()
            first.kill()
            with serving(*flags) as (_, _):
                assert "has restarted" in until("schedule 2 acknowledged")[-1]
                assert client.status()["schedule"] == better  # and the old client has found the new server
                chunks = client.stream("Hi", max_tokens=300, ignore_eos=True)
                next(chunks)
                daemon.kill()
                assert list(chunks)[-1].finish_reason == "length"
                assert any(f"following ipc://{sockets}/server, on schedule 2" in line for line in second_daemon.stderr)
        assert "Traceback" not in daemon.communicate()[1]


def test_without_a_workload_a_server_takes_the_longest_answers_that_meet_the_bound(checkpoint, cli):
    errors = cli("serve", checkpoint, "--devices", "cpu:1", "--latency", "0.001ms")[2]
    assert "for the workload fixed:16,16" in errors
    lowest = errors.partition("can be met is ")[2].split()[0]
    with serving(checkpoint, "--devices", "cpu:1", "--latency", lowest) as (server, _):
        server.terminate()
        assert "planned for the workload fixed:16,16" in server.communicate()[1]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_the_units_are_valid_and_hardened():
    units = sorted((ROOT / "configs/systemd").glob("*.service"))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), done.returncode, "xgpt" in done.stderr) == (2, 0, False), done.stderr
    rating = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", "--threshold=20", *units], capture_output=True
    )
    assert rating.returncode == 0 or b"unrecognized option" in rating.stderr  # before systemd 250


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_the_drop_in_for_gpus_is_valid_and_opens_the_devices(tmp_path):
    unit = shutil.copy(ROOT / "configs/systemd/xgpt.service", tmp_path)
    (tmp_path / "xgpt.service.d").mkdir()
    shutil.copy(ROOT / "configs/systemd/gpu.conf", tmp_path / "xgpt.service.d")
    environment = os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, env=environment)
    settings = done.stdout + done.stderr
    assert done.returncode == 0 and "nvidia-modprobe" in settings and "gpu.conf:" not in settings
    assert "PrivateDevices: no" in settings and "DeviceAllow:" not in settings and "NoNewPrivileges: no" not in settings
