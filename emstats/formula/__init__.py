"""From a table to checked float64 arrays under one row mask. The only package that imports patsy."""
