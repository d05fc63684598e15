"""Talks to the machine that a process runs on: its cores and memory, its terminal, systemd and asyncio."""
