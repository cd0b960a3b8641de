"""Finding metal, and reconstructing around it."""

from .images import reduce_image_artifacts
from .learned.operator import LearnedCorrection
from .reduce import reduce_metal_artifacts

__all__ = ["LearnedCorrection", "reduce_image_artifacts", "reduce_metal_artifacts"]
