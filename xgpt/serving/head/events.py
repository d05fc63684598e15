"""An event that any number of listeners can subscribe to."""

from collections.abc import Callable
from typing import Generic, ParamSpec

EventArguments = ParamSpec("EventArguments")


class EventSource(Generic[EventArguments]):
    """Calls its listeners in the order of their subscription. They run inside the head's loop, so must not block."""

    def __init__(self) -> None:
        self._listeners: tuple[Callable[EventArguments, object], ...] = ()

    def subscribe(self, listener: Callable[EventArguments, object]) -> None:
        self._listeners += (listener,)

    def unsubscribe(self, listener: Callable[EventArguments, object]) -> None:
        self._listeners = tuple(other for other in self._listeners if other != listener)

    def emit(self, *args: EventArguments.args, **kwargs: EventArguments.kwargs) -> None:
        for listener in self._listeners:
            listener(*args, **kwargs)
