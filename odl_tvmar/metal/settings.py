"""The options of the methods that iterate."""

import os
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from ..options import one_of, positive, whole_number
from ..reconstruction.model import TOL
from ..solvers.loop import Callback

Prior: TypeAlias = Literal["auto", "learned"] | None


@dataclass(frozen=True)
class Settings:
    """As in `reconstruct`. Without ``niter``, each method takes its own number."""

    lam: float | Literal["auto"] = "auto"
    strength: float = 1.0
    niter: int | None = None
    tol: float = TOL
    callback: Callback | None = None
    prior: Prior = None
    model_folder: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        lam = (
            one_of("lam", self.lam, ["auto"]) if isinstance(self.lam, str) else positive("lam", self.lam, or_zero=True)
        )
        checked = {"lam": lam, "strength": positive("strength", self.strength)}
        checked["tol"] = positive("tol", self.tol, or_zero=True)
        if self.niter is not None:
            checked["niter"] = whole_number("niter", self.niter)
        if self.prior is not None:
            one_of("prior", self.prior, ("auto", "learned"))
        vars(self).update(checked)

    @property
    def wants_prior(self) -> bool:
        """The shipped prior gains nothing on scans unlike its training's, so ``"auto"`` takes only a user's own."""
        return self.prior == "learned" or (self.prior == "auto" and self.model_folder is not None)

    def iterations(self, usual: int) -> int:
        return usual if self.niter is None else self.niter

    def keywords(self, usual: int) -> dict[str, Any]:
        shared = {name: getattr(self, name) for name in ("lam", "strength", "tol", "callback")}
        return {**shared, "niter": self.iterations(usual)}
