"""One scan against an atlas: its registration, labels, age and verdict."""
