"""Finding metal, and reconstructing around it."""

from .images import reduce_image_artifacts
from .reduce import reduce_metal_artifacts

__all__ = ["reduce_image_artifacts", "reduce_metal_artifacts"]
