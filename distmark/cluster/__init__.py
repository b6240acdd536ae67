"""Plan tasks, run them inline or on Ray, checkpoint, resume and submit."""
