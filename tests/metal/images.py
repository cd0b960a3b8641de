"""Images with streaks, and what a method leaves of their anatomy."""

import numpy as np
import scipy.ndimage

from odl_tvmar import FilteredBackProjection


def clipped_fbp(radon, data, water):
    return np.clip(1000 * (FilteredBackProjection(radon)(data).data / water - 1), -1024, 3071)


def detail_and_error(before, after, reference, metal):
    """Return the share of the bone's fine detail that is kept near the metal, and the error over the input's."""
    distance = scipy.ndimage.distance_transform_edt(~metal)
    near = (distance > 2) & (distance < 25)

    def detail(image):
        filled = np.where(metal, reference, image)
        return (filled - scipy.ndimage.gaussian_filter(filled, 2))[near & (reference > 250)]

    kept = np.polyfit(detail(reference), detail(after), 1)[0]
    return kept, np.linalg.norm((after - reference)[near]) / np.linalg.norm((before - reference)[near])
