"""Describes traffic: the lengths and arrival times of requests, from tasks, distributions and traces."""
