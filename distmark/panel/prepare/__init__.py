"""The `[prepare]` steps. Each works on a bucket of whole firms, sorted by key and year."""
