"""Transforms in the formats of ITK and FSL, and the points that they move."""
