"""The parts of `xgpt run`: reading its input, ordering and running the lines, and writing the results."""
