"""The linear-Gaussian system that every model comes down to, and its solvers.

Nothing here knows a label: the package uses NumPy and SciPy alone. Read `system` first, then `conditional`, and
then the opening of `solvers`.

- `system` says what a system is: a regression, fields, site terms, step terms and noise.
- `conditional` conditions a system on the data, for its likelihood and for draws.
- `solved_columns` keeps the solves that each value's precision is made of.
- `solvers` holds the factorisations that `conditional` works through, one for each pattern of data.
- `covariance` has a term's covariance in space, held at the sites, at knots or on a mesh.
- `process` has a term's process in time: an autoregression or a random walk.
- `term_means`: each term's mean given the data, from one solve.
- `kriging` has the weights that take a field from its nodes to other places.
- `frontal` is the sparse Cholesky factorisation that the solver for meshes uses.
- `linalg` has thin wrappers of LAPACK.
- `cost` turns counts of operations into rough seconds, by which a solver is chosen.

Throughout, a *point* is a pair of a site and a step, and a *gap* is a point with no value. A *root* of a covariance C
is a matrix B with `B Bᵀ = C`. *White* values are independent standard normals, and to *colour* them is to give them a
covariance. An array named `lower` is a Cholesky factor L, and one named `half` is half of a solve, `L⁻¹ b`.
"""
