"""Reads and writes users' files: stored records, settings, text and the cache."""
