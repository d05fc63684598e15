"""Joins the head with the parts that look after it, and reports its status and metrics."""
