"""Mixtures of regressions, with censored responses as a special case of the same likelihood."""
