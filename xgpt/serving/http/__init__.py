"""OpenAI's API, in a process of its own: the front. To the head it is one more client."""
