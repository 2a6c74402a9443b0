"""Cut a prediction into Dask tasks, and put their results together as lazy variables.

Read `assembly.py` first. What the tasks compute is in the packages `drawing` and `closed_form`.

- `assembly`: `Graph`, which cuts a target into blocks, holds the tasks and returns lazy variables.
- `draw_tasks`: `DrawTasks`, which adds a task for each block of draws, and for each of those at each block of places.
- `chunking`: how many places and draws a block should hold.
"""
