"""The deformable methods (SVFFD, demons and geodesic shooting) and their helpers."""
