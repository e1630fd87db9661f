"""Preparing a scan, in the same way for every command.

`steps` runs the repairs in order. Each key of the recipe's `[preprocess]` section has a module of its name.
"""
