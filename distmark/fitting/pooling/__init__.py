"""Small-area estimation of elasticities: each cell borrows from its wider groups."""
