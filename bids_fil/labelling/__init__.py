"""The way from fitted scans to label probabilities and a label map."""
