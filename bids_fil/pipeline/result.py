from bids_fil.labelling.result import Labelling

__all__ = ["Labelling"]
