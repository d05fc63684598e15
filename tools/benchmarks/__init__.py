"""Benchmarks of single features. Each module is a script."""
