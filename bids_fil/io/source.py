"""Where an image comes from, a file or a nibabel image, as a checked header and a stream of voxels."""

from __future__ import annotations

import gzip
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError, SpatialImage

from bids_fil.errors import InputError
from bids_fil.image.grid import Array
from bids_fil.io.files import PathLike, open_input
from bids_fil.io.header import Storage, check_header

_SLAB = 16  # slices: thick enough to fill a cache line of the result whichever way the axes are turned
_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_BEST_RATIO = 1032
_CORRUPTION: tuple[Any, ...] = (gzip.BadGzipFile, isal_zlib.error, HeaderDataError)  # isal mistypes its error
_COPY_AGAIN = "Copy or convert it again."


@dataclass(frozen=True)
class Frame:
    """One volume of a PDT2 file: 0 is the PDw, 1 the T2w."""

    path: PathLike
    index: int

    def __post_init__(self) -> None:
        if self.index not in (0, 1):
            raise ValueError(f"expected frame 0 or 1, got {self.index}")


ImageSource = PathLike | SpatialImage | Frame


@dataclass(frozen=True, eq=False)
class OpenImage:
    """An image whose header has passed. No voxel is read until ``slabs`` is iterated."""

    name: str
    storage: Storage
    slabs: Iterator[tuple[slice, Array]]  # a range of the last stored axis, and its scaled values


@contextmanager
def open_image(source: ImageSource) -> Iterator[OpenImage]:
    """Check an image's header. Damage found in the block, while reading voxels, becomes an InputError."""
    if isinstance(source, SpatialImage):
        yield _from_nibabel(source)
        return
    if not isinstance(source, str | os.PathLike | Frame):
        raise TypeError(f"expected a path or a nibabel image, got {type(source).__name__}")
    path, frame, frames = (source.path, source.index, 2) if isinstance(source, Frame) else (source, 0, 1)
    name = Path(path).name
    with open_input(path) as file:
        compressed = file.peek(2).startswith(_GZIP_MAGIC)
        stream = cast(IO[bytes], igzip.IGzipFile(fileobj=file)) if compressed else file
        try:
            header = _read_header(stream, name)
            storage = check_header(header, name, frames)
            shape = storage.header.get_data_shape()
            size = math.prod(shape) * header.get_data_dtype().itemsize
            start = _data_offset(header, name)
            if start + frames * size > os.fstat(file.fileno()).st_size * (
                _GZIP_BEST_RATIO if compressed else 1
            ):
                raise EOFError
            yield OpenImage(name, storage, _file_slabs(stream, header, shape, start + frame * size))
        except EOFError as error:
            raise InputError(f"{name}: the file is truncated. {_COPY_AGAIN}") from error
        except _CORRUPTION as error:
            raise InputError(f"{name}: the file is corrupt ({error}). {_COPY_AGAIN}") from error


def _read_header(stream: IO[bytes], name: str) -> nib.Nifti1Header:
    """Parse the fixed part alone: extensions are of no use here, and a damaged one can claim any size."""
    start = stream.read(4)
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        for order, code in (("little", "<"), ("big", ">")):
            if start != kind.sizeof_hdr.to_bytes(4, cast(Any, order)):
                continue
            header = kind(start + _read_exactly(stream, kind.sizeof_hdr - 4), code, check=False)
            if header["magic"] == kind.single_magic:
                return header
    raise InputError(
        f"{name}: not a NIfTI file (.nii or .nii.gz), or its header is corrupt. "
        "Convert the scan to NIfTI, for instance with dcm2niix."
    )


def _data_offset(header: nib.Nifti1Header, name: str) -> int:
    offset = float(header["vox_offset"]) or header.single_vox_offset
    if not header.single_vox_offset <= offset < math.inf:
        raise InputError(f"{name}: the header is corrupt (vox_offset is {offset:g}). {_COPY_AGAIN}")
    return int(offset)


def _read_exactly(stream: IO[bytes], size: int) -> bytes:
    content = stream.read(size)
    if len(content) < size:
        raise EOFError
    return content


def _file_slabs(
    stream: IO[bytes], header: nib.Nifti1Header, shape: tuple[int, ...], start: int
) -> Iterator[tuple[slice, Array]]:
    dtype = header.get_data_dtype()
    slope, intercept = header.get_slope_inter()
    stream.seek(start)
    for first in range(0, shape[2], _SLAB):
        count = min(_SLAB, shape[2] - first)
        content = _read_exactly(stream, shape[0] * shape[1] * count * dtype.itemsize)
        values = np.frombuffer(content, dtype).reshape((*shape[:2], count), order="F")
        if slope is not None and (slope, intercept) != (1, 0):
            values = values * np.float64(slope) + intercept
        yield slice(first, first + count), values
    while stream.read(2**20):  # gzip compares its checksum only at the end
        pass


def _from_nibabel(image: SpatialImage) -> OpenImage:
    name = Path(image.get_filename() or "the image in memory").name
    is_nifti = isinstance(image.header, nib.Nifti1Header)
    # For Analyze, nibabel makes an orientation up.
    if image.affine is None or (isinstance(image, nib.AnalyzeImage) and not is_nifti):
        raise InputError(
            f"{name}: has no orientation, so left and right cannot be known. "
            "Pass a NIfTI image with its affine."
        )
    header = cast(nib.Nifti1Header, image.header.copy()) if is_nifti else nib.Nifti1Header()
    header.set_data_shape(image.shape)
    dtype = np.dtype(getattr(image.dataobj, "dtype", float))
    header.set_data_dtype(np.float32 if dtype.kind in "biuf" else dtype)
    if not is_nifti or not np.allclose(image.affine, header.get_best_affine(), equal_nan=True):
        header.set_sform(image.affine, code="aligned")  # as nibabel would on saving
        header.set_qform(None)
        header["pixdim"][1:4] = nib.affines.voxel_sizes(image.affine)
    return OpenImage(name, check_header(header, name), _array_slabs(image, name))


def _array_slabs(image: SpatialImage, name: str) -> Iterator[tuple[slice, Array]]:
    try:
        data = np.asarray(image.dataobj).reshape(image.shape[:3])
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name}: the file is truncated, corrupt or gone. {_COPY_AGAIN}") from error
    for first in range(0, data.shape[2], _SLAB):
        yield slice(first, first + _SLAB), data[:, :, first : first + _SLAB]
