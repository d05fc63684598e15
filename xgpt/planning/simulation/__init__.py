"""Predicts one schedule's throughput and latency, in closed form or by event simulation."""
