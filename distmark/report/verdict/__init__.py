"""What a reader sees first: how high, did it rise, can it be trusted, and what to do next."""
