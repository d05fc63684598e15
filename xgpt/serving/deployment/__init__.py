"""Turns a user's settings into a model on devices, which the planner can plan for."""
