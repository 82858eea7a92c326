"""Corrective learning, which follows the patch model. It is no part of Yan et al.'s method."""
