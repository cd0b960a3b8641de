"""The keywords that `reconstruct_volume` hands on, for editors and type checkers."""

from os import PathLike
from typing import Literal, TypedDict

from ..arrays import Values
from ..functionals.data_fit import Fit
from ..metal.from_sinograms.reduce import Method
from ..operators.fbp import Filter
from ..reconstruction.model import Solver
from ..solvers.problem import PreconditionerName


class VolumeOptions(TypedDict, total=False):
    method: Method | Literal["fbp", "learned"]
    filter: Filter
    lam: float | Literal["auto"]
    lam_without_metal: float | Literal["auto"]
    strength: float
    niter: int
    tol: float
    extend: bool | int
    weights: Values | Literal["auto"]
    trace: Values
    bound: Values
    fit: Fit
    regularizer: Literal["tv", "tgv"]
    tv_weights: Values
    nonnegative: bool
    solver: Solver
    preconditioner: PreconditionerName
    steps: tuple[float, float]
    cg_steps: int
    start: Values
    metal: Values | str | PathLike[str]
    prior: Literal["auto", "learned"] | None
    model_folder: str | PathLike[str]
    threshold: float
    sinogram_threshold: float
    water: float
    grow: bool
