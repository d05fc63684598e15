"""Finds the schedule with the highest throughput within the bounds."""
