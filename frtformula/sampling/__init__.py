"""How replicates of a treatment are drawn, and cut into tiles."""
