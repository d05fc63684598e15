"""Finds and describes checkpoints, without loading any weights."""
