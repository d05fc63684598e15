"""The shipped units and settings under a real systemd. Only the watchdog's time is changed, to keep the test short."""

import json
import subprocess
from contextlib import contextmanager

import pytest

from tests.serving.systemd.container import booted
from tests.support import wait_for, write_schedule

pytestmark = pytest.mark.slow

XGPT = "/opt/xgpt/bin/xgpt"
CONFIG = ("--config", "/etc/xgpt/xgpt.toml")
AS_MEMBER = ("setpriv", "--reuid=901", "--regid=900", "--clear-groups")
# It prints a line once its answer has begun, and another if that equals an undisturbed one.
CLIENT = """
import sys, xgpt
options = {"max_tokens": 4000, "ignore_eos": True, "temperature": 1, "seed": 1, "frequency_penalty": 0.1}
with xgpt.Client("ipc:///run/xgpt/xgpt.sock", reconnect_s=float(sys.argv[1])) as client:
    expected = client.generate("Hi", **options).text
    chunks = client.stream("Hi", **options)
    text = next(chunks).text
    print("begun", flush=True)
    print("equal" if text + "".join(chunk.text for chunk in chunks) == expected else "different")
"""


@pytest.fixture(scope="module")
def system(checkpoint, tmp_path_factory):
    with booted(tmp_path_factory.mktemp("root"), checkpoint, 'workload = "S"\nhttp = "127.0.0.1:8000"\n') as container:
        drop_in = container.root / "etc/systemd/system/xgpt.service.d/test.conf"
        drop_in.parent.mkdir()
        drop_in.write_text("[Service]\nWatchdogSec=5\n")
        container.run("systemctl", "daemon-reload")
        yield container


@pytest.fixture(autouse=True)
def _started(system):
    system.run("systemctl", "reset-failed", "xgpt", check=False)  # forgets earlier starts
    system.run("systemctl", "start", "xgpt", "xgpt-scheduler")


def status_of(system):
    return json.loads(system.run(XGPT, "status", *CONFIG, "--json").stdout)


@contextmanager
def in_mid_answer(system, reconnect_s):
    """Enters while a member of the group is reading a stream, and afterwards checks that it has ended right."""
    command = system.command(*AS_MEMBER, "/opt/xgpt/bin/python", "-c", CLIENT, reconnect_s)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as client:
        assert client.stdout.readline() == "begun\n"
        yield
        assert client.stdout.read() == "equal\n", system.log()


def signal_head(system, name):
    system.run("systemctl", "kill", "--kill-who=main", f"--signal={name}", "xgpt")


def test_a_start_returns_once_the_server_is_ready_and_the_daemon_follows_it(system):
    assert all(worker["ready"] for worker in status_of(system)["workers"])
    assert system.show("StatusText") == "serving on ipc:///run/xgpt/xgpt.sock"
    wait_for(lambda: "following" in system.show("StatusText", "xgpt-scheduler"))
    fetch = "import urllib.request as r; print(r.urlopen('http://127.0.0.1:8000/v1/models').status)"
    assert system.run("/opt/xgpt/bin/python", "-c", fetch).stdout == "200\n"


def test_the_service_is_confined(system):
    head = system.show("MainPID")
    fields = dict(line.split(":\t", 1) for line in system.run("cat", f"/proc/{head}/status").stdout.splitlines())
    assert (fields["Uid"].split()[0], fields["NoNewPrivs"], fields["Seccomp"]) == ("900", "1", "2")
    assert int(fields["CapBnd"], 16) == 0
    inside = ("nsenter", "--mount", "--target", head)
    assert "Read-only" in system.run(*inside, "touch", "/etc/xgpt/x", check=False).stderr
    system.run(*inside, "touch", "/var/cache/xgpt/x", "/tmp/x")
    assert system.run("test", "-e", "/tmp/x", check=False).returncode
    stranger = ("setpriv", "--reuid=902", "--regid=902", "--clear-groups")
    assert "Permission denied" in system.run(*stranger, XGPT, "status", *CONFIG, check=False).stderr


def test_every_kind_of_worker_and_a_grammar_run_inside_the_confinement(system):
    system.run("systemctl", "stop", "xgpt-scheduler")
    schedule = write_schedule(system.root / "etc/xgpt", [(4, 2)])
    system.run(XGPT, "apply", *CONFIG, f"/etc/xgpt/{schedule.name}")
    program = (
        "import xgpt; client = xgpt.Client('ipc:///run/xgpt/xgpt.sock');"
        "print(client.generate('Hi', structured_outputs={'choice': ['yes']}).text)"
    )
    assert system.run(*AS_MEMBER, "/opt/xgpt/bin/python", "-c", program).stdout == "yes\n"
    system.run("systemctl", "restart", "xgpt")


def test_a_stop_lets_an_open_answer_end(system):
    with in_mid_answer(system, reconnect_s=0):
        system.run("systemctl", "stop", "xgpt")
    assert (system.show("Result"), system.show("ActiveState")) == ("success", "inactive")
    assert "draining 1 requests" in system.log()


@pytest.mark.parametrize(("signal", "logged"), [("KILL", "status=9/KILL"), ("STOP", "Watchdog timeout")])
def test_a_killed_or_hung_head_is_restarted_and_its_answer_goes_on(system, signal, logged):
    workers = [worker["pid"] for worker in status_of(system)["workers"]]
    restarts = int(system.show("NRestarts"))
    with in_mid_answer(system, reconnect_s=120):
        signal_head(system, signal)
    assert int(system.show("NRestarts")) == restarts + 1 and logged in system.log()
    assert all(system.run("test", "-e", f"/proc/{pid}", check=False).returncode for pid in workers)
    assert status_of(system)["running"] == 0


def test_bad_settings_are_not_tried_again(system):
    settings = system.root / "etc/xgpt/xgpt.toml"
    good = settings.read_text()
    settings.write_text(good + "no_such_key = 1\n")
    try:
        assert system.run("systemctl", "restart", "xgpt", check=False).returncode
        assert (system.show("ActiveState"), system.show("ExecMainStatus")) == ("failed", "2")
        assert "no_such_key" in system.log()
    finally:
        settings.write_text(good)
