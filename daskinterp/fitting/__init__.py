"""From signals to a model: match, choose terms, take moments, solve."""
