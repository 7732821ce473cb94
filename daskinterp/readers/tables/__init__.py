"""Tables of timestamped rows, ingested as one signal for each window of time."""
