"""The time-critical operations, each in plain torch and as a CPU kernel."""
