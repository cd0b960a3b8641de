"""A guard for ``M − T ⪰ 0``, which rests on estimates. Where it fails, some mode grows with every step."""

_STEPS = 4
_GROWTH = 4.0
"""The steps' energy must rise so many times in a row and by this factor in all, or twice by this factor each time."""
_NEGLIGIBLE = 1e-3
"""As a share of the largest energy so far. Near the minimiser, small steps swing up and down harmlessly."""
_SHORTER = 0.6


class Brake:
    """Shortens the primal step, which is to enlarge ``M``. The minimiser stays the same."""

    def __init__(self) -> None:
        self._share, self._peak = 1.0, 0.0
        self._rising: list[float] = []
        self._is_first = True

    def share(self, energy: float) -> float:
        """Take a step's squared length under ``M``, and return how much of the step to take."""
        if self._is_first or not energy > 0:
            # The dual variables start at zero, so the first step is short whatever ``M`` is.
            self._is_first = False
            return self._share
        self._peak = max(self._peak, energy)
        self._rising = [*self._rising, energy] if self._rising and energy > self._rising[-1] else [energy]
        if energy > _NEGLIGIBLE * self._peak and self._is_growing():
            # A mode that is overshot κ times grows by κ − 1 in each step.
            overshoot = 1 + (energy / self._rising[-2]) ** 0.5
            self._share = self._share * min(_SHORTER, 2 * _SHORTER / overshoot)
            self._rising = [energy]
        return self._share

    def _is_growing(self) -> bool:
        rising = self._rising
        if len(rising) > _STEPS and rising[-1] > _GROWTH * rising[0]:
            return True
        return len(rising) > 2 and rising[-1] > _GROWTH * rising[-2] > _GROWTH**2 * rising[-3]
