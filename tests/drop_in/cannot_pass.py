"""ODL's tests that cannot pass with our projector, each with its reason."""

import re

_OWN_ERROR = "it demands, within a few percent, the very error that {} leaves in fbp_op"
CANNOT_PASS = {
    r"test_fpb.*astra_cuda": _OWN_ERROR.format("ASTRA's GPU back-projector, which is not the adjoint,"),
    r"test_fpb.*skimage": _OWN_ERROR.format("scikit-image's interpolation") + "; ours is smaller",
    r"test_anisotropic_voxels.*2d": "it demands that oblong pixels are refused in 2-D, and ours projects them",
}


def reason_for(name):
    return next((reason for pattern, reason in CANNOT_PASS.items() if re.search(pattern, name)), None)
