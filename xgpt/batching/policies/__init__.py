"""The rules by which a replica forms its steps. `xgpt/batching/replica.py` lists them by name."""
