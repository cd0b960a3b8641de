"""Finding metal, and reconstructing around it."""

from .from_images.reduce import reduce_image_artifacts
from .from_sinograms.reduce import reduce_metal_artifacts
from .learned.operator import LearnedCorrection

__all__ = ["LearnedCorrection", "reduce_image_artifacts", "reduce_metal_artifacts"]
