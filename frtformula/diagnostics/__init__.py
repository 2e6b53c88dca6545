"""Checks of an assignment against the data, and their cures."""
