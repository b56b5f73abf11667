"""Sources of domains."""
