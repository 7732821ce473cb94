"""A stored estimate in the formats of other tools, written a block at a time."""
