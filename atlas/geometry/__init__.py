"""Grids, images and maps, in RAS mm. Maps pull: they lead from output positions to input positions."""
