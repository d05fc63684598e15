"""Runs the long-lived processes: the server and the scheduler daemon."""
