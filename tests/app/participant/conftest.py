import pytest

from bids_fil.app.participant import labeller
from tests import fake_cli
from tests.fakes import fake_atlas, fake_labellings


@pytest.fixture
def calls(monkeypatch):
    """The models that each labelling was asked for."""
    calls = []

    def label(scans, models, **settings):
        calls.append([model.name for model in models])
        return fake_labellings(scans, models, **settings)

    fake_cli.install(monkeypatch.setattr, fake_atlas)
    monkeypatch.setattr(labeller, "label_scans", label)
    return calls
