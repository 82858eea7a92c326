"""The participant level. `run` is where it starts."""
