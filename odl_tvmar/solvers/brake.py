"""A guard for ``M − T ⪰ 0``, which rests on estimates. Where it fails, some wave grows with every step."""

_STEPS, _GROWTH = 4, 4.0
"""The steps' energy must rise so many times in a row, and by this factor in all."""
_NEGLIGIBLE = 1e-3
"""As a share of the largest energy so far. Near the minimiser, small steps swing up and down harmlessly."""
_SHORTER = 0.6


class Brake:
    """Shortens the primal step, which is to enlarge ``M``. The minimiser stays the same."""

    def __init__(self) -> None:
        self._share, self._peak = 1.0, 0.0
        self._rising: list[float] = []

    def share(self, energy: float) -> float:
        """Take a step's squared length under ``M``, and return how much of the step to take."""
        self._peak = max(self._peak, energy)
        self._rising = [*self._rising, energy] if self._rising and energy > self._rising[-1] else [energy]
        if len(self._rising) > _STEPS and energy > max(_GROWTH * self._rising[0], _NEGLIGIBLE * self._peak):
            self._share, self._rising = _SHORTER * self._share, [energy]
        return self._share
