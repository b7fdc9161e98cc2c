"""From information, scores or resamples to covariances, for any model."""
