"""What a run reads: the dataset, the choice of its scans, and reference label maps."""
