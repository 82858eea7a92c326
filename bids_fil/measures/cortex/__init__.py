"""Thickness, area and volume of the cerebral cortex. docs/thickness.md describes the method."""
