"""The arithmetic of a task's shape and of its memory."""
