"""The APIs of the server. Each translates its requests into a chat's fields, and `ChoiceDelta`s into replies."""
