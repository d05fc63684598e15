"""Runs xgpt for the benchmarks, and plots what they measure."""
