"""Read a target: the places, the times and the covariates at which a prediction is wanted.

Read `target.py` first. It checks the whole target when a prediction is built, and computes no lazy covariate.

- `target`: `Targets`, and `read_targets`, which leaves the details to the next six modules.
- `needs`: which parts of the design each kind of prediction evaluates.
- `locations`: which places are fitted sites, and the places' heights.
- `times`: the target's timestamps, matched to the fit's steps.
- `restarts`: which times continue a fitted segment, and which start a new one.
- `covariates`: each variable, in the target or borrowed from the fit.
- `unread`: warnings about variables that are not taken as they seem to be meant.
- `areas`: the polygons over which a prediction is averaged.

A task sees only a block of the places.

- `blocks`: `Block`, what is known of those places beforehand, and `BlockFeatures`, what the task draws or kriges from.
- `reader`: `BlockReader`, which turns the one into the other, and decides whether a missing covariate is an error.
"""
