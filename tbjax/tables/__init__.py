"""Reading a table, targets, and stored results. Nothing here imports JAX or knows a publisher."""
