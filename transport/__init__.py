"""The messages between xgpt's processes, and the sockets that carry them."""
