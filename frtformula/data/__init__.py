"""From the user's table to a `Frame`: which rows are used, and their numbers."""
