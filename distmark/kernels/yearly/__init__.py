"""Cross-products by year, and least squares on them."""
