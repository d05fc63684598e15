"""Creates and reads the CURVE key files that protect a TCP endpoint.

The server has one file, which holds the allow-list. Each party that may connect has a file of its own.
"""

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
from xgpt.files.stored import detect_encoding, file_errors, parse_stored, read_toml_or_json, write_text

log = logging.getLogger(__name__)

KeyRole = Literal["client", "operator"]  # an operator may also change schedules

SERVER_FILE = "server.key"


def _check_key(key: str) -> str:
    try:
        is_key = len(key) == 40 and z85.encode(z85.decode(key)).decode() == key
    except Exception:  # the decoder raises several types, including struct.error
        is_key = False
    if not is_key:
        raise ValueError("is not a CURVE key of 40 characters")  # the value may be a secret, so it is not shown
    return key


Key = Annotated[str, AfterValidator(_check_key)]


class Party(Record):
    """Holds one entry of the allow-list: a party's role and public key."""

    role: KeyRole
    key: Key


class KeyFile(Record):
    """Holds the contents of a key file, either the server's or a party's."""

    format: Literal[1] = 1
    secret: Key = Field(repr=False)
    server: Key | None = None  # the server's public key, only in a party's file
    allowed: dict[str, Party] = {}  # the allow-list by party name, only in the server's file

    @property
    def public(self) -> str:
        return zmq.curve_public(self.secret.encode()).decode()


def read_keys(path: Path) -> KeyFile:
    """Reads a key file, and warns if all users of the machine have access to it."""
    keys = parse_stored(KeyFile, read_toml_or_json(path), path, "key file")
    if path.stat().st_mode & 0o007:
        log.warning("every user of this machine can read the secret in %s; run chmod o= on it", path)
    return keys


class AllowList:
    """Maps public keys to roles. It reloads the server's key file on a change, so that no restart is needed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._loaded_version = self._file_version()
        self.keys = read_keys(path)
        if self.keys.server:
            raise InvalidRequest(f"{path} is a key for connecting; a server needs the {SERVER_FILE} made with it")
        self._roles = self._roles_in(self.keys)

    def _file_version(self) -> object:
        """Returns a value that changes whenever the file does."""
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_ctime_ns

    def _roles_in(self, keys: KeyFile) -> Mapping[str, KeyRole]:
        """Returns the role of each public key. Whoever holds the server's own key is an operator."""
        return {party.key: party.role for party in keys.allowed.values()} | {self.keys.public: "operator"}

    def role(self, key: str) -> KeyRole | None:
        """Returns the role of a public key, or None if the key is not allowed."""
        version = self._file_version()
        if version != self._loaded_version:
            try:
                self._roles = self._roles_in(read_keys(self._path))
            except (InvalidRequest, OSError) as error:
                log.warning("%s; the allow-list stays as it was", error)
            self._loaded_version = version
        return self._roles.get(key)

    def callback(self, domain: str, key: bytes) -> bool:
        """Returns whether the key may connect. pyzmq's authenticator calls this method by name."""
        return self.role(key.decode()) is not None


def new_pair() -> tuple[str, str]:
    """Returns a new public key and its secret key."""
    public, secret = zmq.curve_keypair()
    return public.decode(), secret.decode()


def _check_new_names(folder: Path, names: list[str], existing_names: set[str]) -> None:
    """Raises `InvalidRequest` unless every name is well-formed, unused, and has no file in `folder` yet."""
    taken = {"server", *existing_names}
    for name in names:
        if not re.fullmatch(r"\w[\w.@-]{0,63}", name):
            raise InvalidRequest(f"{name!r} is not a name for a key: up to 64 letters, digits, and . @ - _")
        if name in taken:
            raise InvalidRequest(f"{folder / SERVER_FILE} already has a key named {name}")
        path = folder / f"{name}.key"
        if path.exists():
            raise InvalidRequest(f"{path} exists; delete it, or choose another name")
        taken.add(name)


def _write_party_file(path: Path, server_public: str) -> str:
    """Writes a party's key file with a new secret, and returns the party's public key."""
    public, secret = new_pair()
    write_text(path, f'# Secret.\nformat = 1\nsecret = "{secret}"\nserver = "{server_public}"\n', 0o600)
    return public


def _rewrite_server_file(path: Path, text: str) -> None:
    """Replaces the file but keeps its owner and group, since root may be adding to the file of the service's user."""
    before = path.stat()
    write_text(path, text, before.st_mode & 0o660)
    os.chown(path, before.st_uid, before.st_gid)


def make_keys(folder: Path, parties: list[tuple[str, KeyRole]]) -> list[tuple[Path, str]]:
    """Creates a key file for each (name, role) in `parties`, and adds it to the server's allow-list.

    A missing server file is created, by default with one client and one operator. No existing key is replaced.
    Returns the new files, each with its role.
    """
    server_path = folder / SERVER_FILE
    new_files: list[tuple[Path, str]] = []
    with file_errors("write keys to", folder):
        is_new_server = not server_path.exists()
        if is_new_server:
            server_public, secret = new_pair()
            text = f'# Secret. Delete an entry of allowed to shut that party out.\nformat = 1\nsecret = "{secret}"\n'
            existing_names = set[str]()
            parties = parties or [("client", "client"), ("operator", "operator")]
            new_files.append((server_path, "server"))
        else:
            keys = AllowList(server_path).keys
            server_public = keys.public
            raw = server_path.read_bytes()
            text = raw.decode(detect_encoding(raw))  # appending to the text keeps the user's comments
            existing_names = set(keys.allowed)
            if not parties:
                raise InvalidRequest(f"{server_path} exists; add a key with --client NAME or --operator NAME")
        _check_new_names(folder, [name for name, _ in parties], existing_names)

        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, role in parties:
            path = folder / f"{name}.key"
            public = _write_party_file(path, server_public)
            new_files.append((path, role))
            text = f'{text.rstrip()}\n\n[allowed."{name}"]\nrole = "{role}"\nkey = "{public}"\n'
        if is_new_server:
            write_text(server_path, text, 0o600)
        else:
            _rewrite_server_file(server_path, text)
    return new_files
