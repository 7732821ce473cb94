"""The fitted model: what it holds, how it is stored, and how it is bound to signals."""
