"""A small study on disk, and both levels run on it with the fakes."""

import csv
import json

import nibabel as nib
import numpy as np

from bids_fil.cli import main
from tests.fakes import LOOKUP, fake_head, write_dataset

TABLE = "index\tname\tgroup\n" + "".join(f"{r.index}\t{r.name}\t{r.group}\n" for r in LOOKUP.regions)


def true_labels(radius=60.0):
    """The label map of ``fake_head(radius)``."""
    head = fake_head(radius)
    return nib.Nifti1Image(
        np.array([0, *LOOKUP.indices], np.int16)[np.asarray(head.dataobj) // 100], head.affine
    )


def anat(stem):
    """Return the relative path of a file such as sub-01_ses-2_T1w."""
    folders = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
    return "/".join([*folders, "anat", f"{stem}.nii.gz"])


class Study:
    def __init__(self, root, *scans):
        self.bids = write_dataset(root / "my study", *map(anat, scans))
        self.output, self.reference = root / "out", root / "manual"

    def put_scan(self, stem, image):
        _save(image, self.bids / anat(stem))

    def put_reference(self, *stems, image=None, table=TABLE):
        for stem in stems:
            _save(image or true_labels(), self.reference / anat(f"{stem}_dseg"))
        (self.reference / "dseg.tsv").write_text(table)

    def run(self, level, *arguments):
        return main([str(word) for word in (self.bids, self.output, level, *arguments)])

    def score(self, *arguments):
        return self.run("group", "--reference", self.reference, *arguments)

    def rate(self, *rows, header="labelling\trating\treason\tregions\trater", name="ratings.tsv"):
        """Write a ratings file, and return its path."""
        path = self.output.parent / name
        path.write_text("\n".join([header, *rows, ""]), encoding="utf-8")
        return path

    def edit_map(self, subject, atlas="*"):
        """Erase a slice of a label map."""
        (path,) = self.output.glob(f"{subject}/anat/*atlas-{atlas}_desc-T1w_dseg.nii.gz")
        image = nib.load(path)
        labels = np.asarray(image.dataobj).copy()
        labels[:, :, 20] = 0
        nib.Nifti1Image(labels, image.affine, image.header).to_filename(path)

    def edit_sidecar(self, subject, **fields):
        (path,) = self.output.glob(f"{subject}/anat/*atlas-*_dseg.json")
        path.write_text(json.dumps(json.loads(path.read_text()) | fields))

    def table(self, name):
        """Read a table with the standard library alone, and check it against its data dictionary."""
        path = self.output / "group" / f"{name}.tsv"
        dictionary = json.loads(path.with_suffix(".json").read_text())
        with path.open(encoding="utf-8", newline="") as file:
            reader = csv.DictReader(file, delimiter="\t")
            assert all(dictionary[column]["Description"] for column in reader.fieldnames)
            return list(reader)

    def problems(self):
        return [(row["participant_id"], row["status"]) for row in self.table("problems")]


def _save(image, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
