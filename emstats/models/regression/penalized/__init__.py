"""Penalised mixtures of regressions."""
