"""The code that runs in a worker process: backends, the transformer and the worker's loops."""
