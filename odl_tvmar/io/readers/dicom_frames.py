"""Multi-frame CT, whose frames are each made to look like a classic slice."""

import copy

import numpy as np
import pydicom
from pydicom.uid import CTImageStorage

_GROUPS = "SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"
_FROM_GROUPS = {
    "PixelMeasuresSequence": ("PixelSpacing", "SliceThickness"),
    "PlanePositionSequence": ("ImagePositionPatient",),
    "PlaneOrientationSequence": ("ImageOrientationPatient",),
    "PixelValueTransformationSequence": ("RescaleIntercept", "RescaleSlope", "RescaleType"),
    "FrameVOILUTSequence": ("WindowCenter", "WindowWidth"),
    "CTXRayDetailsSequence": ("KVP",),
}
_ONLY_ENHANCED = (
    *_GROUPS,
    "NumberOfFrames",
    "PixelData",
    "DimensionOrganizationSequence",
    "DimensionIndexSequence",
    "DimensionOrganizationType",
    "AcquisitionContextSequence",
    "PixelPresentation",
    "VolumetricProperties",
    "VolumeBasedCalculationTechnique",
    "ContentQualification",
    "PresentationLUTShape",
    "FrameIncrementPointer",
)
_NEEDED = "KVP", "AcquisitionNumber", "Laterality"
"""A classic slice has these, if empty."""


AXIAL = 1, 0, 0, 0, 1, 0


def decimals(*numbers: float) -> list[str]:
    """Return DICOM's decimal strings, of at most 16 characters. pydicom's own have 17 just below a power of ten."""
    return [f"{number + 0.0:.9g}" for number in numbers]


def normal_of(dataset: pydicom.Dataset) -> np.ndarray:
    orientation = np.array(dataset.get("ImageOrientationPatient") or AXIAL, dtype=float)
    return np.cross(orientation[:3], orientation[3:])


def _is_enhanced(dataset: pydicom.Dataset) -> bool:
    return any(name in dataset for name in _GROUPS)


def has_frames(dataset: pydicom.Dataset) -> bool:
    """Say whether a file places its frames: as enhanced CT does, or by a first position and a spacing."""
    is_spaced = int(dataset.get("NumberOfFrames") or 1) > 1 and bool(dataset.get("SpacingBetweenSlices"))
    return is_spaced or _is_enhanced(dataset)


def frame_count(dataset: pydicom.Dataset) -> int:
    count = int(dataset.get("NumberOfFrames") or 1)
    described = len(dataset.get(_GROUPS[1]) or ())
    if _is_enhanced(dataset) and count > 1 and count != described:
        raise ValueError(f"this multi-frame file has {count} frames, but says where {described} of them lie")
    return count


def classic_header(dataset: pydicom.Dataset, frame: int) -> pydicom.Dataset:
    """Return one frame's header. Its own values win over those that all frames share."""
    if not 0 <= frame < frame_count(dataset):
        raise ValueError(f"there is no frame {frame}; the file has {frame_count(dataset)}")
    kept = (
        element for element in dataset if element.keyword not in _ONLY_ENHANCED and "Palette" not in element.keyword
    )
    header = pydicom.Dataset({element.tag: copy.copy(element) for element in kept})
    header.file_meta = dataset.file_meta
    header.SOPClassUID = CTImageStorage
    header.InstanceNumber = frame + 1
    for group in [*(dataset.get(_GROUPS[0]) or ())[:1], *(dataset.get(_GROUPS[1]) or ())[frame : frame + 1]]:
        for sequence, names in _FROM_GROUPS.items():
            for item in (group.get(sequence) or ())[:1]:
                for name in filter(item.__contains__, names):
                    setattr(header, name, item.get(name))
        for item in (group.get("CTImageFrameTypeSequence") or ())[:1]:
            header.ImageType = item.get("FrameType")
        for item in (group.get("FrameContentSequence") or ())[:1]:
            if time := item.get("TemporalPositionIndex"):
                header.TemporalPositionIdentifier = time
    if not _is_enhanced(dataset):
        first = np.array(dataset.get("ImagePositionPatient") or (0, 0, 0), float)
        position = first + frame * float(dataset.SpacingBetweenSlices) * normal_of(dataset)
        header.ImagePositionPatient = decimals(*position)
    for name in _NEEDED:
        header.setdefault(name, None)
    return header
