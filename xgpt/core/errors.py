"""The errors that users see. Code tells them apart by type and attributes, never by their text."""

from copy import copy
from typing import TypeVar


class Error(Exception):
    """The base of every error that xgpt raises on purpose."""

    exit_status = 1


class InvalidRequest(Error):
    """The caller's input is at fault: a request, a setting, a file or a checkpoint."""

    exit_status = 2


class InvalidField(InvalidRequest):
    """One field of the input is at fault. `field` is its path, such as "messages.0.role"."""

    def __init__(self, message: str, field: str = "") -> None:
        super().__init__(message)
        self.field = field


class PromptTooLong(InvalidRequest):
    """A prompt is longer than the model can take."""


class Overloaded(Error):
    """The server's queue is full. The same request may succeed after `retry_after_s`."""

    def __init__(self, message: str = "", retry_after_s: float = 1.0) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class Unavailable(Error):
    """The server or one of its workers cannot be reached."""


class NoSchedule(Error):
    """No schedule meets the latency bound. The message gives the lowest bound that can be met."""

    exit_status = 3


class BoundTooTight(NoSchedule):
    """A single bound was given, and `lowest_s` is the lowest value of it that a schedule can meet."""

    def __init__(self, message: str, lowest_s: float = 0.0) -> None:
        super().__init__(message)
        self.lowest_s = lowest_s


AnyError = TypeVar("AnyError", bound=Error)

_PUBLIC_TYPES = {kind.__name__: kind for kind in (InvalidRequest, Overloaded, Unavailable, NoSchedule)}


def reworded(error: AnyError, message: str) -> AnyError:
    """Returns a copy of an error with another message. It keeps the type and the attributes."""
    changed = copy(error)
    changed.args = (message,)
    return changed


def name_of(error: Exception) -> str:
    """Returns the name of the error's public type, by which it travels to another process."""
    return next((name for name, kind in _PUBLIC_TYPES.items() if isinstance(error, kind)), Error.__name__)


def error_named(name: str, message: str) -> Error:
    """Rebuilds an error that was raised in another process."""
    return _PUBLIC_TYPES.get(name, Error)(message)
