"""What a run writes: the output folder, the files of a labelling, and tables."""
