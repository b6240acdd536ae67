"""Firm markups from production data."""
