"""From prepared rows to a folder of Parquet shards, and back."""
