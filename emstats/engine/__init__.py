"""Starts, EM, acceleration and optimisers, for any `Problem`. Knows no model and no pandas."""
