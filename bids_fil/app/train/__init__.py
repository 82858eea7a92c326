"""Training and cross-validation from the command line. `run` is where they start."""
