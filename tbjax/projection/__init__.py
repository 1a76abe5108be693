"""A posterior carried into the future under scenarios."""
