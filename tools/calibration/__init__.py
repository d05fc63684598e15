"""The parts of calibrate.py, which fits the device sheets to public GPU timings."""
