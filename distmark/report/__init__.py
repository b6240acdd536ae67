"""Summaries, the HTML report and the disclosure-checked export."""
