"""Cut a prediction into Dask tasks, and put their results together as lazy variables.

Read `assembly.py` first. What the tasks compute is in the packages `drawing` and `closed_form`.

- `assembly`: `Graph`, which cuts a target into blocks, holds the tasks and returns lazy variables.
- `draw_tasks`: `DrawTasks`, which adds a task for each block of draws, and for each of those at each block of places.
- `tile_tasks`: the kind of those for a tiled fit, which first conditions on each tile that is needed.
- `tile_kriging`: the tasks that krige from a tiled fit.
- `chunking`: how many places and draws a block should hold.
"""
