"""Measures of how well two images match, and their residuals."""
