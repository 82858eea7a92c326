"""What is measured of a labelled head: volumes and tissue maps."""
