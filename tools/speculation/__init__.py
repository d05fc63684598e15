"""The parts of tools/speculation_benchmark.py."""
