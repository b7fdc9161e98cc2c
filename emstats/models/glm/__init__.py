"""Components that are regressions in any family: their layout, densities, M-step and starts."""
