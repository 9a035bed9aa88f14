"""The formula language: parsing, built-in functions, and binding names to values."""
