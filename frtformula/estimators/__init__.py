"""Estimators: what is estimated, its estimate, and its standard error."""
