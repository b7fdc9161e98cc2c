"""What all mixtures share: components x a membership model x a grouping of rows."""
