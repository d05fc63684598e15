"""Prices a step, from a measured profile or from a device sheet."""
