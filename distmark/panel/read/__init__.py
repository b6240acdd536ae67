"""Tables in any supported format, read in chunks and brought to one set of types."""
