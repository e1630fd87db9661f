"""The recipe: its schema, reading it, and describing it."""
