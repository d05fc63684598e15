"""Holds the one transformer, and runs a worker's part of it for a step."""
