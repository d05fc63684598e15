import socket

import pytest

from xgpt import InvalidRequest
from xgpt.transport.sockets import endpoint_path, is_served, listen


@pytest.mark.parametrize("endpoint", ["tcp://127.0.0.1:5555", "localhost:5555", "ipc://", "ipc:///" + "x" * 108])
def test_an_unusable_endpoint_is_refused(endpoint):
    with pytest.raises(InvalidRequest, match=r"not supported|longer than"):
        endpoint_path(endpoint)


def test_the_default_endpoint_must_lie_in_a_private_folder(sockets, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(sockets))
    folder = endpoint_path(None).parent
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    with pytest.raises(InvalidRequest, match="not a private folder"):
        endpoint_path(None)


def test_listening_replaces_a_dead_socket_but_no_live_one_and_no_file(sockets):
    path = sockets / "server"
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))
    with listen(path):
        with pytest.raises(InvalidRequest, match="already listening"), listen(path):
            pass
        assert is_served(path)
        assert path.stat().st_mode & 0o777 == 0o600
    assert not path.exists()
    path.write_text("precious")
    with pytest.raises(InvalidRequest, match="not a socket"), listen(path):
        pass
    assert path.read_text() == "precious"
