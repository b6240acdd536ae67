"""The indicators that go beside markups: concentration, dynamism, profits and productivity."""
