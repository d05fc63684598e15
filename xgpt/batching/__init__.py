"""Decides which requests each step holds. Nothing here has a socket, a tensor or a clock: time is an argument."""
