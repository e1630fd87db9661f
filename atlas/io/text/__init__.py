"""Text files as people save them: encodings, tables, TOML and ages."""
