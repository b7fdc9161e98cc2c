"""Linear models with correlated random intercepts and slopes on one grouping."""
