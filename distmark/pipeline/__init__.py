"""A run from end to end: the plan, the task, resuming, and the engine that works in-process."""
