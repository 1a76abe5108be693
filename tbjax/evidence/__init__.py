"""Published tables: how each is known, checked and read. Nothing here imports JAX."""
