"""The tables that the summary and the report show. One without rows is false."""
