"""The papers' simulations, redone: each a module with `SEEDS`, `measure` and `report`."""
