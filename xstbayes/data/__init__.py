"""The layout of labelled data, its clocks and segments, transforms and colocation."""
