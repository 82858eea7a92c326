"""Fixtures and settings for all tests."""

import pytest
from hypothesis import HealthCheck, settings

from tools.data import DataFolder

# The same examples on every run, and no verdict that depends on how busy the machine is.
settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile(
    "thorough", settings.get_profile("repeatable"), derandomize=False, max_examples=3000
)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real scans, which docs/data.md describes."""
    folder = DataFolder.default().root
    if not folder.is_dir():
        pytest.skip(f"no real scans at {folder}: set BIDS_FIL_DATA to their folder")
    return folder
