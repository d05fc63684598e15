"""The operations that the transformer needs from a device: their interface, a torch reference and fast kernels."""
