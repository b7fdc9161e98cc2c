"""Latent classes: indicators of any family that are independent within a class."""
