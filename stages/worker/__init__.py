"""Runs a worker process: its start, its encoder and decoder loops, and its messages."""
