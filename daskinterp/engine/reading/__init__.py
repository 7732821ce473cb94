"""What a task needs of each input, and how it gets it."""
