"""What the models of a table share: reading it, and predicting for its rows or new ones."""
