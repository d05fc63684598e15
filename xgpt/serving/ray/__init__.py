"""Runs workers on several machines. Ray finds and reserves them, and runs an agent on each."""
