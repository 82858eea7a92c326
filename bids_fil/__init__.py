"""Label brain regions in MRI scans of any contrast by Factorisation-based Image Labelling.

The names in ``__all__`` are the public interface. Every submodule is internal.
"""

from typing import TYPE_CHECKING, Any

from bids_fil.errors import InputError
from bids_fil.version import __version__

if TYPE_CHECKING:
    from bids_fil.api import label, label_series, load_model, train

__all__ = ["InputError", "__version__", "label", "label_series", "load_model", "train"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `bids-fil --help` does not wait for numba.
    if name in __all__:
        from bids_fil import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
