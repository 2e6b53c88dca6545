"""What is doubtful about a call, and the call that would settle it."""
