"""Draw the responses at a block of places, given draws from the posterior. Nothing here knows of Dask.

Read `task.py` first. It has a whole prediction task beside its equations, and calls the others for details.

- `task`: from a block of places and of posterior draws to their values and aggregates.
- `recipe`: `Recipe`, which holds what all the tasks of a prediction draw from.
- `streams`: random numbers that are tied to a draw and a place, so that chunks do not change the answer.
- `measured`: the fitted measurements at the target, which draws may keep or be conditioned on.
- `several_responses`: how the task's trend and errors differ if the fit has several responses.
- `blended`: how a tiled fit's draws are made from those of its tiles.
- `regional_means`: the two tasks that take its place when draws are averaged over regions.
"""
