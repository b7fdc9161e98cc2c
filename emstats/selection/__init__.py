"""Choosing among fits: information criteria over K, comparisons, and the bootstrap test."""
