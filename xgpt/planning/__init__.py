"""Predicts what a schedule will do, and searches for the best one."""
