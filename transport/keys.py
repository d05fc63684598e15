"""CURVE keys: one file for the server, which holds the allow-list, and one for each party that may connect."""

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

import zmq
from pydantic import AfterValidator, Field
from zmq.utils import z85

from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record
from xgpt.files.stored import detect_encoding, file_errors, parse_stored, read_by_hand, write_text

log = logging.getLogger(__name__)

KeyRole = Literal["client", "operator"]  # an operator may also change schedules

SERVER_FILE = "server.key"


def _check_key(key: str) -> str:
    try:
        is_key = len(key) == 40 and z85.encode(z85.decode(key)).decode() == key
    except Exception:  # the decoder raises several kinds, struct.error among them
        is_key = False
    if not is_key:
        raise ValueError("is not a CURVE key of 40 characters")  # and it may be a secret, so it is not shown
    return key


Key = Annotated[str, AfterValidator(_check_key)]


class Party(Record):
    role: KeyRole
    key: Key


class KeyFile(Record):
    format: Literal[1] = 1
    secret: Key = Field(repr=False)
    server: Key | None = None  # the server's public key; its own file has none
    allowed: dict[str, Party] = {}

    @property
    def public(self) -> str:
        return zmq.curve_public(self.secret.encode()).decode()


def read_keys(path: Path) -> KeyFile:
    keys = parse_stored(KeyFile, read_by_hand(path), path, "key file")
    if path.stat().st_mode & 0o007:
        log.warning("every user of this machine can read the secret in %s; run chmod o= on it", path)
    return keys


class AllowList:
    """Follows the server's file, so that keys come and go without a restart."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._seen = self._state()
        self.keys = read_keys(path)
        if self.keys.server:
            raise InvalidRequest(f"{path} is a key for connecting; a server needs the {SERVER_FILE} made with it")
        self._roles = self._roles_in(self.keys)

    def _state(self) -> object:
        try:
            state = self._path.stat()
        except OSError:
            return None
        return state.st_ino, state.st_size, state.st_ctime_ns

    def _roles_in(self, keys: KeyFile) -> Mapping[str, KeyRole]:
        """Whoever holds the server's own key is an operator."""
        return {party.key: party.role for party in keys.allowed.values()} | {self.keys.public: "operator"}

    def role(self, key: str) -> KeyRole | None:
        if (state := self._state()) != self._seen:
            try:
                self._roles = self._roles_in(read_keys(self._path))
            except (InvalidRequest, OSError) as error:
                log.warning("%s; the allow-list stays as it was", error)
            self._seen = state
        return self._roles.get(key)

    def callback(self, domain: str, key: bytes) -> bool:
        """As pyzmq's authenticator asks."""
        return self.role(key.decode()) is not None


def new_pair() -> tuple[str, str]:
    public, secret = zmq.curve_keypair()
    return public.decode(), secret.decode()


def make_keys(folder: Path, parties: list[tuple[str, KeyRole]]) -> list[tuple[Path, str]]:
    """Adds to the folder, and replaces no key. Returns the new files, each with its role."""
    server_path, made, taken = folder / SERVER_FILE, list[tuple[Path, str]](), {"server"}
    with file_errors("write keys to", folder):
        if is_new := not server_path.exists():
            server, secret = new_pair()
            text = f'# Secret. Delete an entry of allowed to shut that party out.\nformat = 1\nsecret = "{secret}"\n'
        else:
            keys, raw = AllowList(server_path).keys, server_path.read_bytes()
            server, text, taken = keys.public, raw.decode(detect_encoding(raw)), taken | set(keys.allowed)
        if not (parties or is_new):
            raise InvalidRequest(f"{server_path} exists; add a key with --client NAME or --operator NAME")
        parties = parties or [("client", "client"), ("operator", "operator")]
        for name, _ in parties:
            if not re.fullmatch(r"\w[\w.@-]{0,63}", name):
                raise InvalidRequest(f"{name!r} is not a name for a key: up to 64 letters, digits, and . @ - _")
            if name in taken:
                raise InvalidRequest(f"{server_path} already has a key named {name}")
            if (path := folder / f"{name}.key").exists():
                raise InvalidRequest(f"{path} exists; delete it, or choose another name")
            taken.add(name)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, role in parties:
            public, secret = new_pair()
            made.append((folder / f"{name}.key", role))
            write_text(made[-1][0], f'# Secret.\nformat = 1\nsecret = "{secret}"\nserver = "{server}"\n', 0o600)
            text = f'{text.rstrip()}\n\n[allowed."{name}"]\nrole = "{role}"\nkey = "{public}"\n'
        before = None if is_new else server_path.stat()
        write_text(server_path, text, before.st_mode & 0o660 if before else 0o600)
        if before:  # root may be adding to the file of the service's user
            os.chown(server_path, before.st_uid, before.st_gid)
    return [(server_path, "server")] * is_new + made
