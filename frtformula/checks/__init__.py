"""Checks of an assignment against the data. They measure, and advise nothing."""
