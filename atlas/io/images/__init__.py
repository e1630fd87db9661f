"""Reading and writing images and surfaces."""
