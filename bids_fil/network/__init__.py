"""A small convolutional network on sparse sets of voxels, and its training."""
