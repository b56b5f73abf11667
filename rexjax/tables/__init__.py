"""Users' own tables: reading, checking, fitting and saved models."""
