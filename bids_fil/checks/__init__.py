"""Whether a labelling can be trusted: refusals, warnings, quality measures and doubtful regions."""
