"""WHO's tables, and a country's targets from them."""
