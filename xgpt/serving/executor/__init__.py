"""Starts and stops worker processes, and carries the head's messages to and from them."""
