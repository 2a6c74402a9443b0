"""Fit a large network in overlapping tiles, each a small exact problem over all the steps.

Kriging is local, so the sites beyond a tile add almost nothing to it. Read `route` first, for the stages of a fit, and
then `conditioning`, for how a prediction gets its fields. Every factorisation is made by the exact machinery.

Cutting a network:

- `choice`: whether a fit takes tiles, and of what size.
- `layout`: the tiles' centres, their sites, and the smooth weights that blend them.
- `cutting`: the problem at some of the sites, or on a sample of the steps.

Fitting:

- `route`: the stages of a tiled fit, and how long they take.
- `pieces`: small problems whose likelihoods add up to nearly the network's.
- `pooling`: the network's parameters, from those pieces.
- `adapting`: each tile's own variances and coefficients.
- `variances`: the climb in one tile's variances.
- `evidence`: what data say of some numbers, and how far the tiles truly differ in them.
- `neighbourhoods`: the check of a few tiles against larger ones.

After the fit:

- `network`: what a fit keeps of its tiles, and each `Tile` from that.
- `conditioning`: a tile's draws of its fields, given its data.
- `shared_prior`: the one draw from the prior that all the tiles correct, so that their draws agree.
"""
