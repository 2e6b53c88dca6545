"""Sums over the rows for each replicate, from which every statistic follows."""
