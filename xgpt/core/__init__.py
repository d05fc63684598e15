"""Frozen types that all other parts share."""
