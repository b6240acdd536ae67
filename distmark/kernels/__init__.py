"""Batched array maths on any Array API namespace."""
