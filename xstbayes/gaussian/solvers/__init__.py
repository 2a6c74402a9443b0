"""The solvers. Each factorises a covariance V, and suits some pattern of data.

V is that of the fields, the noise and any terms that the solver *holds*. `banded` can hold step terms, and `sparse`
holds site terms. `Conditional` integrates out the terms that are left.

Read `base` first, for what a solver provides. `few_values` is then the plainest solver, and `banded` the most general.

============= ====================================================== ==================================================
Solver        What it is for                                         How it works
============= ====================================================== ==================================================
`few_values`  Few values among many sites and steps                  It factorises V as it stands.
`banded`      Any gaps and any nugget, with uncorrelated errors      It factorises the fields' banded precision.
`kalman`      Sums, several responses, long series, a nugget near 0  It runs the Kalman filter at the sites.
`independent` Fields with no memory in time, and any gaps            It corrects one (site, site) inverse at each step.
`spectral`    One field and complete data                            It rotates the sites into independent series.
`gaps`        One field of order 0 or 1, with a few gaps             It corrects `spectral` for the gaps, exactly.
`sparse`      Fields on meshes, with many sites                      It factorises the vertices' sparse precision.
============= ====================================================== ==================================================

All are exact, and the tests compare each with a dense solver. Four modules are not solvers:

- `choice` ranks the solvers that can take a system by their counted cost.
- `site_terms` integrates out the terms that are constant in time, given a solver's products.
- `panels` divides the steps for `kalman`, and says how the fields move through several steps at once.
- `series` factorises many independent series at once, for `spectral` and the solvers that build on it.
"""
