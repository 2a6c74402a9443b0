"""An approximation to the hyperparameters' posterior, which measures its own error."""
