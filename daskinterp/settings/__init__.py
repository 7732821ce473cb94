"""Reading and checking the YAML files that people write."""
