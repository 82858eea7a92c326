"""Where release 0.3.0 defined the class of a result. Programs and pickles may name it there."""
