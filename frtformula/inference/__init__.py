"""What is inferred by running the engine again: intervals and multiple tests."""
