"""The trained model as an ODL operator."""

import os

import numpy as np
import odl

from ...arrays import Element, Space, Values, checked_array, checked_mask
from ...options import positive
from .networks import Networks
from .series import LearnedSeries, Slice


class LearnedCorrection(odl.Operator):
    """Maps an image with metal streaks to the image without them. It is not linear.

    The metal's own pixels are kept, and an image without metal maps to itself. In a volume, neighbouring
    slices inform each other's masks and corrections.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        ``[x, y]`` or ``[x, y, z]``: the domain and the range.
    water : float, optional
        The value of water, if images are in attenuation. By default they are in HU.
    metal : boolean array-like, optional
        The metal's pixels. By default, `find_metal` finds them in each image.
    model_folder : folder, optional
        Weights from ``tvmar train``, in place of the shipped ones.

    Examples
    --------
    >>> from odl_tvmar import FilteredBackProjection
    >>> from odl_tvmar.simulation import Implant, pelvis, simulate_scan
    >>> case = simulate_scan(pelvis(192), 2.0, [Implant("steel", x=92, y=4, half_width=12)], views=300)
    >>> fbp = FilteredBackProjection(case.scan.operator())
    >>> cleaned = LearnedCorrection(fbp.range, water=case.water) @ fbp
    >>> case.error(cleaned(case.scan.data)) < 0.5 * case.error(fbp(case.scan.data))
    True
    """

    def __init__(
        self,
        space: Space,
        water: float | None = None,
        metal: Values | None = None,
        model_folder: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(space, odl.DiscretizedSpace) or space.ndim not in (2, 3) or not space.is_real:
            raise ValueError(f"`space` must be a real 2-D or 3-D DiscretizedSpace, got {space!r}")
        super().__init__(space, space, linear=False)
        self._water = None if water is None else positive("water", water)
        self._metal = None if metal is None else checked_mask("metal", metal, space)
        self._networks = Networks(model_folder)

    def _series(self, values: np.ndarray) -> LearnedSeries:
        hounsfield = np.atleast_3d(values if self._water is None else 1000 * (values / self._water - 1))

        def read(index: int) -> Slice:
            metal = None if self._metal is None else np.atleast_3d(self._metal)[..., index]
            return Slice(np.ascontiguousarray(hounsfield[..., index], np.float32), metal)

        return LearnedSeries(read, hounsfield.shape[2], self._networks)

    def find_metal(self, x: Values) -> np.ndarray:
        """Return the pixels that the operator takes for metal in this image."""
        if self._metal is not None:
            return self._metal.copy()
        values = checked_array("x", x, self.domain)
        series = self._series(values)
        masks = [series.metal(index) for index in range(np.atleast_3d(values).shape[2])]
        return np.stack(masks, axis=-1).reshape(self.domain.shape)

    def _call(self, x: Element) -> np.ndarray:
        values = checked_array("x", x, self.domain)
        series = self._series(values)
        corrected = values.copy()
        per_hounsfield = 1.0 if self._water is None else self._water / 1000
        for index, image in enumerate(np.moveaxis(np.atleast_3d(corrected), -1, 0)):
            correction = series.corrected(index)
            image += per_hounsfield * (correction.after - correction.before)
        return corrected
