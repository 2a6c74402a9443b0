"""The front door: `ds.stbayes`. It only delegates."""
