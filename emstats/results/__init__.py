"""Results classes, summaries and predictions. They know nothing of how a fit is computed."""
