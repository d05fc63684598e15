"""Runs and observes xgpt for the benchmarks, and presents what they measure."""
