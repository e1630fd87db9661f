"""Plans a build, and connects the steps of the method into a graph of tasks."""
