"""The parts of race.py, which benchmarks xgpt against other inference engines (the peers)."""
