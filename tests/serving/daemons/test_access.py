"""Who may connect, and who may change schedules."""

import asyncio
import grp
import os
import signal
import socket

import pytest
import zmq

import xgpt
from tests.support import serving, write_schedule
from xgpt.transport import listener
from xgpt.transport.client_messages import AskStatus
from xgpt.transport.codec import encode
from xgpt.transport.endpoints import Local
from xgpt.transport.keys import AllowList, make_keys, read_keys


def test_tcp_admits_the_keys_on_its_list_and_only_operators_change_schedules(checkpoint, tmp_path, cli):
    keys, schedule = tmp_path / "keys", write_schedule(tmp_path)
    assert cli("keys", keys)[0] == cli("keys", tmp_path / "other")[0] == 0
    assert {path.stat().st_mode & 0o777 for path in keys.iterdir()} == {0o600}
    flags = ["--schedule", schedule, "--endpoint", "tcp://localhost:0"]
    with serving(checkpoint, *flags, XGPT_KEY=keys / "server.key") as (server, own):

        def use(key, *command):
            status, _, errors = cli(*command or ["status"], "--endpoint", own.endpoint, "--key", key)
            return errors if status else ""

        assert "only an operator" in use(keys / "client.key", "apply", schedule)
        assert "only an operator" in use(keys / "client.key", "scheduler")
        assert not use(keys / "operator.key", "apply", schedule)
        assert "does not answer as the server" in use(tmp_path / "other/client.key")
        with zmq.Context() as context, context.socket(zmq.DEALER) as plain:
            plain.linger = 0
            with plain.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
                plain.connect(own.endpoint)
                plain.send_multipart(encode(AskStatus(id=1)))
                assert int.from_bytes(monitor.recv_multipart()[0][:2], "little") == zmq.EVENT_DISCONNECTED
        with socket.create_connection(("127.0.0.1", int(own.endpoint.rpartition(":")[2]))) as raw:
            raw.sendall(b"GET / HTTP/1.1\r\n\r\n" * 50)

        before = (keys / "server.key").read_text()
        assert cli("keys", keys, "--client", "late.comer")[0] == 0
        with xgpt.Client(own.endpoint, key=keys / "late.comer.key") as late:
            assert late.generate("Hi", max_tokens=3).token_ids == own.generate("Hi", max_tokens=3).token_ids
            (keys / "server.key").write_text(before)
            with pytest.raises(xgpt.InvalidRequest, match="no longer allows"):
                late.generate("Hi")
        assert "does not allow the key" in use(keys / "late.comer.key")

        chunks = own.stream("Hi", max_tokens=4000, ignore_eos=True)
        next(chunks)
        server.send_signal(signal.SIGSTOP)  # as a cut cable, it closes nothing
        with pytest.raises(xgpt.Unavailable, match="gone away"):
            list(chunks)
        server.send_signal(signal.SIGCONT)
        assert own.status()["schedule_version"] == 2


def test_tcp_needs_the_key_of_a_server(checkpoint, tmp_path, cli):
    make_keys(tmp_path, [])
    for flags, cause in (([], "needs a key"), (["--key", tmp_path / "client.key"], "a server needs the server.key")):
        status, _, errors = cli("serve", checkpoint, "--endpoint", "tcp://127.0.0.1:0", *flags)
        assert (status, cause in errors) == (2, True)


def test_making_keys_replaces_none_and_a_broken_file_shows_no_secret(tmp_path):
    make_keys(tmp_path, [])
    before = {path: path.read_text() for path in tmp_path.iterdir()}
    for names in ([], ["client"], ["new", "new"], ["server"], ["../out"], ['a"b']):
        with pytest.raises(xgpt.InvalidRequest):
            make_keys(tmp_path, [(name, "client") for name in names])
    assert {path: path.read_text() for path in tmp_path.iterdir()} == before
    allowed, client, path = (
        AllowList(tmp_path / "server.key"),
        read_keys(tmp_path / "client.key"),
        tmp_path / "server.key",
    )
    path.write_text(before[path].replace(allowed.keys.secret, allowed.keys.secret[:-1]))
    with pytest.raises(xgpt.InvalidRequest, match="secret: is not a CURVE key") as caught:
        read_keys(path)
    assert allowed.keys.secret[:9] not in str(caught.value)
    assert allowed.role(client.public) == "client"


async def test_a_member_of_the_group_is_only_a_client(sockets, monkeypatch):
    with listener.listen(Local(sockets / "s"), grp.getgrgid(os.getgid()).gr_name) as listening:
        assert (sockets / "s").stat().st_mode & 0o777 == 0o660
        async with xgpt.AsyncClient(listening.address) as client:
            asking = asyncio.create_task(client.status())
            frame = (await listening.router.recv_multipart(copy=False))[1]
            asking.cancel()
        assert listening.role(frame) == "operator"
        assert listener._peer_user(frame) == str(os.geteuid())
        monkeypatch.setattr(listener, "_peer_user", lambda frame: str(os.geteuid() + 1))
        assert listening.role(frame) == "client"
