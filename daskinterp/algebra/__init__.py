"""Small dense algebra on moments. NumPy and SciPy only."""
