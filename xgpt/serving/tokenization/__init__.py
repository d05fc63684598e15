"""Turns prompts into tokens, and tokens back into text."""
