"""The head process: requests, text, and the workers' lives."""
