"""From scans to a result, step by step. `label` is where it starts."""
