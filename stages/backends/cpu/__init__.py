"""The native CPU backend: C kernels, and the Python that calls them."""
