"""Decides when a running server needs another schedule, from its recent traffic and speed."""
