"""A pytest plugin that runs ODL's own tests with `RadonTransform` in place of `RayTransform`."""

import odl
import pytest
from odl.applications import tomo
from odl.core.space.entry_points import tensor_space_impl_names

from odl_tvmar import RadonTransform
from tests.drop_in.cannot_pass import reason_for


def pytest_configure():
    tomo.RayTransform = RadonTransform
    # The tests ask for these before they try a back-end's name, and ours serves all of them.
    tomo.ASTRA_AVAILABLE = tomo.ASTRA_CUDA_AVAILABLE = tomo.SKIMAGE_AVAILABLE = True


@pytest.fixture(params=list(tensor_space_impl_names()))
def odl_impl_device_pairs(request):
    """ODL's plugin has this fixture too, but does not load in current pytest."""
    return request.param, "cpu"


def pytest_collection_modifyitems(items):
    has_gpu = "pytorch" in tensor_space_impl_names() and len(odl.lookup_array_backend("pytorch").available_devices) > 1
    for item in items:
        if "cuda:0" in item.name and not has_gpu:
            item.add_marker(pytest.mark.skip(reason="its arrays live on a GPU"))
        elif reason := reason_for(item.name):
            item.add_marker(pytest.mark.xfail(reason=reason, strict=True))
