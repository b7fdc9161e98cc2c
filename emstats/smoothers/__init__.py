"""Scatterplot smoothers that take weights and ties. They know nothing of models or formulas."""
