"""Generalised additive models, fitted by backfitting inside local scoring."""
