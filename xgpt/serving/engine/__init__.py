"""Joins the head with all that looks after it, and reports its status and metrics."""
