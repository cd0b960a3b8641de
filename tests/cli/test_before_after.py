import numpy as np

from odl_tvmar.cli.before_after import _is_like_a_body
from odl_tvmar.simulation import pelvis


def test_the_tissue_window_is_for_a_noisy_body_but_not_for_a_part_of_many_densities():
    noise = np.random.default_rng(0).normal(size=(96, 96))
    assert _is_like_a_body(pelvis(96) + 60 * noise)
    assert not _is_like_a_body(700 * noise)
