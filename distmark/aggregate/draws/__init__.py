"""What is made of each draw's sums: every figure that has a bootstrap interval."""
