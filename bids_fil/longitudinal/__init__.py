"""Label all scans of one person together. `series.label_series` is where it starts."""
