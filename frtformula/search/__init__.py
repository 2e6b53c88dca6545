"""The search for curves, steps and products that a linear model misses."""
