"""The xgpt command."""
