"""The errors that users see."""


class Error(Exception):
    """The base of every error that xgpt raises on purpose."""

    exit_status = 1


class InvalidRequest(Error):
    """The caller's input is at fault: a request, a setting, a file or a checkpoint."""

    exit_status = 2


class Overloaded(Error):
    """The server holds too many requests. The same request may succeed later."""


class Unavailable(Error):
    """The server or one of its workers cannot be reached."""


class NoSchedule(Error):
    """No schedule meets the latency bound. The message gives the lowest bound that can be met."""

    exit_status = 3


def error_named(name: str, message: str) -> Error:
    """Rebuilds an error that was raised in another process."""
    kinds = {kind.__name__: kind for kind in (InvalidRequest, Overloaded, Unavailable, NoSchedule)}
    return kinds.get(name, Error)(message)
