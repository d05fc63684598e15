"""The parts of paper.py, which repeats the experiments of the ExeGPT paper in simulation."""
