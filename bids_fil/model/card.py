"""What reports say about a model. An output folder keeps this, so that pages need no model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from bids_fil.model.lookup import LookupTable

if TYPE_CHECKING:
    from bids_fil.model.model import Model


@dataclass(frozen=True, kw_only=True)
class ModelCard:
    name: str
    lookup: LookupTable
    license: str
    description: str
    has_tissue_network: bool
    has_corrector: bool

    @classmethod
    def of(cls, model: Model) -> ModelCard:
        return cls(
            name=model.name,
            lookup=model.lookup,
            license=model.license,
            description=model.description,
            has_tissue_network=model.template.network is not None,
            has_corrector=model.label_model.corrector is not None,
        )
