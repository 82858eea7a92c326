"""Named arrays as gzip-compressed safetensors, which unlike pickle cannot run code when read."""

import gzip
import zlib
from collections.abc import Mapping
from typing import cast

import numpy as np
from isal import igzip, isal_zlib
from safetensors import SafetensorError, numpy

from bids_fil.image.grid import Array

_MOST_BYTES = 4 << 30
_INFLATE_ERROR = cast(type[Exception], isal_zlib.error)  # its type stub says an instance


def pack_arrays(arrays: Mapping[str, Array], *, weights: bool = False, quick: bool = False) -> bytes:
    """Pack arrays; with ``quick``, in a tenth of the time and less tightly.

    ``weights`` are small numbers that hardly repeat, and pack best if no repeats are searched for.
    """
    content = numpy.save({name: np.ascontiguousarray(array) for name, array in arrays.items()})
    if not weights:
        return igzip.compress(content, 1, mtime=0) if quick else gzip.compress(content, 6, mtime=0)
    packer = zlib.compressobj(wbits=31, memLevel=7, strategy=zlib.Z_HUFFMAN_ONLY)
    return packer.compress(content) + packer.flush()


def unpack_arrays(packed: bytes) -> dict[str, Array]:
    """Raise ValueError for anything but whole output of `pack_arrays`."""
    try:
        stream = isal_zlib.decompressobj(31)
        content = stream.decompress(packed, _MOST_BYTES)
        if not stream.eof or stream.unused_data:
            raise ValueError("the compressed stream does not end where the file does")
        return numpy.load(content)
    except (_INFLATE_ERROR, SafetensorError) as error:
        raise ValueError(str(error)) from error
