"""The tables at hand, and reading a country's figures from them with an account of each."""
