"""The OpenAI-compatible API server. It runs in a process of its own and talks to the head like any other client."""
