"""What reports say about a model. An output folder keeps this, so that pages need no model."""

from __future__ import annotations

from dataclasses import dataclass

from bids_fil.model.aparcaseg import AnyAtlas, models_for
from bids_fil.model.atlases import with_bundled_totals
from bids_fil.model.cautions import CAUTIONS, Caution
from bids_fil.model.legacy import UNMARKED_FINGERPRINT
from bids_fil.model.lookup import LookupTable
from bids_fil.model.settings import APARCASEG


@dataclass(frozen=True, kw_only=True)
class ModelCard:
    name: str
    lookup: LookupTable
    license: str
    description: str
    has_tissue_network: bool
    has_corrector: bool
    bundled: bool = False

    @property
    def cautions(self) -> dict[int, Caution]:
        """By index: the regions whose volumes should not be used."""
        return CAUTIONS.get(self.name, {}) if self.bundled else {}

    @property
    def is_derived(self) -> bool:
        return self.bundled and self.name == APARCASEG

    @classmethod
    def of(cls, model: AnyAtlas) -> ModelCard:
        (first, *_) = models_for([model])
        bundled = model.bundled or model.fingerprint == UNMARKED_FINGERPRINT
        return cls(
            name=model.name,
            lookup=with_bundled_totals(model.name, model.lookup) if bundled else model.lookup,
            license=model.license,
            description=model.description,
            has_tissue_network=first.template.network is not None,
            has_corrector=first.label_model.corrector is not None,
            bundled=bundled,
        )
