"""One set of scans, from voxels to volumes. `label.label_scans` lists the steps."""
