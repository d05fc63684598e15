"""Finds and describes checkpoints, without loading a weight."""
