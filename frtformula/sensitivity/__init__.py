"""The test under a hidden confounder."""
