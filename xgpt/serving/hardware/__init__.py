"""Finds this machine's devices and kernels, and profiles them."""
