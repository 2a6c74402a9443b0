"""What a fit leaves: its draws, their labels, their summary, and their stored form.

Read `draws` first, and then `outcome`.

- `draws`: what a method keeps of each draw, as plain arrays.
- `labelling`: puts the labels back on those.
- `outcome`: the labelled draws with their problem, which prediction and evaluation start from.
- `summary`: the table of the free parameters.
- `diagnostics`: R-hat, effective sample sizes and Pareto smoothing.
- `identification`: warns of a part of a sum that the data cannot tell from the rest.
- `archive`: an outcome as a DataTree, and back.
"""
