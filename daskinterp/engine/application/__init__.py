"""A filter applied to signals: one block kernel, and one builder of tasks."""
