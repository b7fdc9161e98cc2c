"""A base class that turns a user's E-step, M-step and log-likelihood into a full model."""
