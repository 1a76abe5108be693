"""The files at hand: which tables they hold, and which of them a country is read from."""
