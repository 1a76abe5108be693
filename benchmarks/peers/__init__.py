"""Other people's tools on the same work, each on one core, at matched accuracy."""
