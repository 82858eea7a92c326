"""Train a model for any protocol. `train.train_model` is where it starts."""
