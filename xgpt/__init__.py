"""LLM inference at the highest throughput within a latency bound.

The names in `__all__` are public. Every module inside this package is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from xgpt.core.errors import Error, InvalidRequest, NoSchedule, Overloaded, Unavailable

__all__ = [
    "AsyncClient",
    "Client",
    "Completion",
    "Error",
    "InvalidRequest",
    "NoSchedule",
    "Overloaded",
    "Unavailable",
    "start",
]

if TYPE_CHECKING:
    from xgpt.client import AsyncClient, Client
    from xgpt.core.request import Completion
    from xgpt.embedded import start
else:
    # These names are imported on first use, so that importing the planner does not import the socket libraries.
    _LAZY_MODULES = {
        "AsyncClient": "xgpt.client",
        "Client": "xgpt.client",
        "Completion": "xgpt.core.request",
        "start": "xgpt.embedded",
    }

    def __getattr__(name: str) -> object:
        if name not in _LAZY_MODULES:
            raise AttributeError(f"module 'xgpt' has no attribute {name!r}")
        return getattr(import_module(_LAZY_MODULES[name]), name)

    def __dir__() -> list[str]:
        return __all__
