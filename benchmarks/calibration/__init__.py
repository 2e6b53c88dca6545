"""Size, power and warnings on simulated data."""
