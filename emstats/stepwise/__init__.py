"""Three-step analysis: relate the classes of a finished fit to other variables."""
