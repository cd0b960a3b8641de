"""An object whose mirror image can be told from it."""

from pathlib import Path

import numpy as np
import scipy.ndimage
import SimpleITK

BALLS = [(0.05, (-6, -6, -6), 6), (0.05, (11, -6, -6), 5), (0.05, (-6, 11, -6), 4), (0.05, (-6, -6, 11), 3)]
"""Values, centres and radii. By size, the smaller ones lie along +x, +y and +z from the largest."""


def read_with_itk(path):
    path = str(path)
    files = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(path) if Path(path).is_dir() else path
    return SimpleITK.ReadImage(files, SimpleITK.sitkFloat64)


def ball_centres(path):
    """Return the places of the four largest bright things in ITK's right-handed coordinates, the largest first."""
    image = read_with_itk(path)
    values = SimpleITK.GetArrayFromImage(image).T
    labels = scipy.ndimage.label(values > (np.median(values) + np.sort(values, axis=None)[-200]) / 2)[0]
    largest = 1 + np.argsort(-np.bincount(labels.ravel())[1:])[:4]
    indices = scipy.ndimage.center_of_mass(labels > 0, labels, largest)
    return np.array([image.TransformContinuousIndexToPhysicalPoint([*map(float, index)]) for index in indices])


def is_mirrored(path):
    centres = ball_centres(path)
    return bool(np.linalg.det(centres[1:] - centres[0]) < 0)
