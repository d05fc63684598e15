"""Sends requests to a server and times them, for the load generator and the benchmarks."""
