"""Owns every request, drives the batcher with workers, and replaces the workers that fail."""
