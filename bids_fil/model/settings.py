"""The settings of training. Each field is a flag of the command line and a key of a settings file."""

from typing import Final, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


class TrainingSettings(BaseModel):
    """How a model is trained. They are stored with it."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    components: int = Field(
        default=16, ge=0, le=64, description="latents in a patch (K); 0 gives the majority vote"
    )
    patch_size: int = Field(default=4, ge=2, le=8, description="edge of a patch, in template voxels")
    iterations: int = Field(default=3, ge=1, le=100, description="red-black sweeps over the patches")
    wishart_dof: float | None = Field(
        default=None,
        gt=0,
        description="degrees of freedom of the Wishart prior; default: the weakest proper prior",
    )
    wishart_scale: float = Field(
        default=1.0, gt=0, description="variance of the latents under the Wishart prior"
    )
    shifts: int = Field(
        default=11,
        ge=1,
        le=200,
        description="translated copies of each scan, itself included; rounded up to odd",
    )
    shift_radius: float = Field(default=3.0, ge=0, le=8, description="longest translation, in voxels")
    shift_sd: float = Field(
        default=2.0, gt=0, description="width of the translations' Gaussian weights, in voxels"
    )
    mirror: bool = Field(
        default=True, description="also learn from mirror images, if the lookup table has a mirror column"
    )
    decoder_precision: float = Field(
        default=0.35, gt=0, description="prior precision of the label bases in their refit"
    )
    corrector_folds: int = Field(
        default=3, ge=0, le=10, description="folds whose errors train the corrector; under 2 leaves it out"
    )
    corrector_steps: int = Field(
        default=1500, ge=1, le=100_000, description="the most steps in the corrector's training"
    )
    base_encoder: bool = Field(
        default=False, description="keep the base model's encoder, and start from its corrector"
    )
    tissue_network: bool = Field(
        default=True, description="keep the base model's tissue network; the bundled one is non-commercial"
    )
    learn_template: bool = Field(default=False, description="also refine the tissue template on the dataset")
    seed: int = Field(default=0, ge=0, description="seed of the augmentation")

    @model_validator(mode="after")
    def _check_base_encoder(self) -> Self:
        if self.base_encoder and (self.learn_template or not self.tissue_network):
            raise ValueError("the base model's encoder needs its template and its tissue network")
        return self


PRESETS = {
    "default": TrainingSettings(),
    "quick": TrainingSettings(base_encoder=True, shifts=7, corrector_steps=200),
    "best": TrainingSettings(iterations=4, shifts=25, corrector_folds=5),
}

DEFAULT_REFINEMENTS = 1
MNI: Final = "MNI152NLin2009cAsym"  # the one standard space
DEFAULT_ATLAS = "neuromorphometrics"
MODELS = (DEFAULT_ATLAS, "dkt")  # the bundled ones
APARCASEG = "aparcaseg"  # is derived from those
ATLASES = (*MODELS, APARCASEG)
