"""Mixtures of multivariate normals, with any entries missing."""
