"""What is learned from a bounded sample of values, and not from moments."""
