"""The plan of a build, and its steps as a graph of tasks."""
