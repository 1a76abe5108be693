"""Reading tables, WHO's files, countries and targets. Nothing here imports JAX."""
