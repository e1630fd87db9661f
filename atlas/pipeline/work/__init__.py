"""The record of a finished build in its work folder: its schema, writing it, and reading it in any format."""
