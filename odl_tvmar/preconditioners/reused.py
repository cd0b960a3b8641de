"""Sharing one preconditioner between runs."""

import threading
from collections.abc import Callable

import odl

from .normal import NormalOperator


class Reused:
    """Builds a preconditioner for the first run that asks, and hands the same one to all later runs.

    This saves a dozen applications of ``T`` a run. The runs must have the same operators and steps.
    """

    def __init__(self, build: Callable[[NormalOperator], odl.Operator]) -> None:
        self._build = build
        self._lock = threading.Lock()
        self._inverse: odl.Operator | None = None

    def __call__(self, normal: NormalOperator) -> odl.Operator:
        with self._lock:
            if self._inverse is None:
                self._inverse = self._build(normal)
            return self._inverse
