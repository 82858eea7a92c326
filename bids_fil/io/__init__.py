"""Reading and writing files, text and NIfTI images, with a reason for every refusal."""
