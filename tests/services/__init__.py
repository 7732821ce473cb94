"""Real servers for tests, each on loopback and each a context manager that ends what it started."""
