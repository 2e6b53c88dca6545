"""Running the replicates: their ranges, the workers, and the counts."""
