"""Describes GGUF files: their headers, models, tensor types and vocabularies, and where they are on the hub."""
