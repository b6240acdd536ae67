"""Progress, and what the commands print."""
