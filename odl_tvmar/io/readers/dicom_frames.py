"""Enhanced multi-frame CT, whose frames are each made to look like a classic slice."""

import copy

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
)


def is_enhanced(dataset: pydicom.Dataset) -> bool:
    return any(name in dataset for name in _GROUPS)


def frame_count(dataset: pydicom.Dataset) -> int:
    count = int(dataset.get("NumberOfFrames") or 1)
    described = len(dataset.get(_GROUPS[1]) or ())
    if count > 1 and count != described:
        raise ValueError(f"this multi-frame file has {count} frames, but says where {described} of them lie")
    return count


def classic_header(dataset: pydicom.Dataset, frame: int) -> pydicom.Dataset:
    """Return one frame's header. Its own values win over those that all frames share."""
    if not 0 <= frame < frame_count(dataset):
        raise ValueError(f"there is no frame {frame}; the file has {frame_count(dataset)}")
    header = pydicom.Dataset({e.tag: copy.copy(e) for e in dataset if e.keyword not in _ONLY_ENHANCED})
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
    return header
