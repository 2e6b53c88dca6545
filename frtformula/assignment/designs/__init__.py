"""Assignments that are known."""
