"""The surroundings of a process: its machine's cores and memory, its terminal, systemd and asyncio."""
