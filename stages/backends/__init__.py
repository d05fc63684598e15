"""Computes on a device: the interface that the transformer needs, its torch reference, and the fast kernels."""
