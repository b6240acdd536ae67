"""A run's findings as summaries, tables, figures and the HTML report."""
