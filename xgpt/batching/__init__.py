"""Forms steps from requests. No socket, tensor or clock: time is an argument."""
