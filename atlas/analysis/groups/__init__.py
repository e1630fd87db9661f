"""Tests between groups of people: the linear model, its tests, and the maps that are tested."""
