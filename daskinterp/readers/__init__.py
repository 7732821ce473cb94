"""People's files as signals: opened where they lie, or ingested into a signal store in bounded memory."""
