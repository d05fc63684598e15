"""Changes a running head: swaps its schedule, and keeps its step times and expected lengths current."""
