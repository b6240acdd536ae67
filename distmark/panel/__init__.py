"""From files to Parquet shards, and from shards to the cell that a task estimates."""
