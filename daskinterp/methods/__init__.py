"""One object for each method: the terms that it wants, how it solves, and how its filter is applied."""
