"""Saved fits: a versioned archive of JSON and arrays that holds no code. See docs/saving.md."""
