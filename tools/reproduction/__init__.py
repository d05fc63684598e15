"""Describes the experiments of the ExeGPT paper, which paper.py simulates."""
