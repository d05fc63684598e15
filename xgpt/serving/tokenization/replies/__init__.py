"""Reads a chat model's reply: its reasoning, its text and its tool calls."""
