"""Reads the public GPU timings that calibrate.py fits the device sheets to."""
