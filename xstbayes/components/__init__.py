"""The parts that a model adds up, one file for each kind, and what they share."""
