"""Assignments that are fitted, a file for each family."""
