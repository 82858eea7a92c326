"""Images as the content of .nii.gz files."""

import io

import nibabel as nib
from isal import igzip


def image_bytes(image: nib.Nifti1Image) -> bytes:
    """Return a .nii.gz file's content. It holds no time or name, so the same image gives the same bytes."""
    content = io.BytesIO()
    with igzip.IGzipFile(filename="", mode="wb", compresslevel=2, fileobj=content, mtime=0) as stream:
        image.to_stream(stream)
    return content.getvalue()
