"""Where release 0.3.0 defined the class of a result. Programs and pickles may name it there."""

from bids_fil.labelling.result import Labelling

__all__ = ["Labelling"]
