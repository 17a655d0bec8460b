"""Linear algebra that knows nothing of Stein's method."""
