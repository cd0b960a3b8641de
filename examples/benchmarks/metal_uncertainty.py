"""Does the learned method's uncertainty hold its errors? With --fit, it also prints the factors that would be best.

Usage: python metal_uncertainty.py SLICES.npz ... [--first SEED] [--count N] [--cases FOLDER] [--fit]

The cases are those of metal_images.py. The tissue within 60 mm of the metal is judged, after a blur of one pixel.
"""

import warnings

import numpy as np
import scipy.ndimage
import scipy.optimize
from metal_images import Case, chosen_cases, clipped, parser_of_cases

from odl_tvmar.metal import reduce_image_artifacts
from odl_tvmar.metal.learned import method, uncertainty
from odl_tvmar.metal.learned.networks import Networks

REACH, TISSUE = 60, -500
"""In mm, and in HU."""
WANTED_COVERAGE = 0.92


def errors(case: Case, after: np.ndarray, metal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels that are judged, and the error of each pixel."""
    outside = ~(case.metal | metal)
    distance = scipy.ndimage.distance_transform_edt(~case.metal) * case.pixel
    judged = outside & (distance > 2 * case.pixel) & (distance < REACH) & (case.reference > TISSUE)
    return judged, scipy.ndimage.gaussian_filter((after - clipped(case.reference)) * outside, 1)


def scores(error: np.ndarray, deviation: np.ndarray) -> tuple[float, float]:
    """Return the share of errors within two deviations, and that of the squared error in the least sure tenth."""
    is_unsure = deviation >= np.percentile(deviation, 90)
    return np.mean(np.abs(error) <= 2 * deviation), np.sum(error[is_unsure] ** 2) / np.sum(error**2)


def best_factors(cases: list[Case]) -> np.ndarray:
    """Maximise the likelihood of Laplacian errors, and scale the factors to the wanted coverage.

    In the likelihood each scan has a scale of its own, so that the few with large errors do not set the factors.
    """
    networks = Networks()
    columns = []
    for case in cases:
        before = clipped(case.unclipped).astype("float32")
        result = reduce_image_artifacts(before, case.pixel)
        if result.metal.any():
            signs = method.estimate(method.scaled(before), result.metal, networks, lambda _: None)[1]
            judged, error = errors(case, result.image.data, result.metal)
            chosen = np.random.default_rng(0).choice(judged.sum(), 3000)
            columns.append(np.vstack([np.abs(error[judged]), signs.variances()[:, judged]])[:, chosen])
    error, *variances = np.stack(columns, axis=1).astype(float)

    def deviation(logarithms: np.ndarray) -> np.ndarray:
        return np.sqrt(np.tensordot(np.exp(2 * logarithms), variances, 1))

    def surprise(logarithms: np.ndarray) -> float:
        scales = np.mean(error / deviation(logarithms), axis=1, keepdims=True)
        return np.mean(np.log(scales * deviation(logarithms)))

    best = scipy.optimize.minimize(surprise, np.log(uncertainty.FACTORS.astype(float))).x
    return np.exp(best) * np.quantile(error / deviation(best), WANTED_COVERAGE) / 2


def main() -> None:
    parser = parser_of_cases()
    parser.add_argument("--fit", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = chosen_cases(given)
    rows = []
    for case in cases:
        result = reduce_image_artifacts(clipped(case.unclipped), case.pixel)
        judged, error = errors(case, result.image.data, result.metal)
        rows.append(scores(error[judged], result.uncertainty[judged]))
        print(f"{case.name[:70]:70} within two deviations {rows[-1][0]:.0%}  in the least sure tenth {rows[-1][1]:.0%}")
    for name, values in zip(("within two deviations", "in the least sure tenth"), np.transpose(rows), strict=True):
        print(f"{name}: mean {values.mean():.0%}, from {values.min():.0%} to {values.max():.0%}")
    if given.fit:
        print("best factors:", best_factors(cases).round(3))


if __name__ == "__main__":
    main()
