"""The test itself: the problem, ranges of replicates, workers and counts."""
