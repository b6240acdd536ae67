"""What is made of firm-level rows: distributions, diagnostics and regressions."""
