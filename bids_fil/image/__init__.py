"""Arrays on grids: resampling, smoothing, label probabilities, and agreement between label maps."""
