"""The frozen, validated description of a job."""
