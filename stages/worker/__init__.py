"""The worker process: how it starts, its encoder and decoder loops, and how it sends messages."""
