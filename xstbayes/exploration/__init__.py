"""What needs no fit: variograms, classical kriging, temporal bases and summaries."""
