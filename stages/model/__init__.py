"""The transformer that serves every model family, and the runner that computes a worker's part of a step."""
