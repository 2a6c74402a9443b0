"""Station data from CSV files, DataFrames and CF files."""
