"""The method, step by step. Nothing here knows of files or of dask; `atlas.pipeline` connects the steps.

1. Kernel: `kernel.Kernel` says how much each scan counts at each age.
2. Affine: `alignment` brings the scans into one space without pose or size, and regresses size over age.
3. Growth: `round.estimate_growth` registers consecutive templates.
4. Register: `round.register_member` registers a scan to the template at its own age.
5. Unbias: `round.mean_velocity`, `round.centre_member` and `round.unbias_growth` remove the scans' mean.
6. Update: `round.sum_members` and `round.update_template` make the Jacobian-weighted mean.
7. Repeat 3 to 6: `schedule.Schedule` gives each round's settings, and says when to stop.

`survey` summarises each scan for these steps, and `final` makes the templates that are released.
In `options`, `covariates` regresses shape and size on covariates, `upright` straightens the atlas,
`symmetry` mirrors it, `anchor` keeps it in an earlier atlas's space, and `pairwise` is a baseline.
"""
