"""How much of the range a proof has ruled out, and roughly what effort it needs to finish."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.monitor import Monitor, work_spent
from spatialfit.proof.ledger import Proof
from spatialfit.search.record import Record

_GROWTH = 1.1  # of the work, between two measurements of the share
_EARLY = 0.2  # of the budget: from then on, a proof that is unlikely to finish says so
_LAST_PART = 1.5  # the surroundings of the best fit are a tiny share, and take a third of the work


class ProofForecast:
    """Follows a proof that may spend `effort` times the `usual` work."""

    def __init__(
        self, proof: Proof, record: Record, monitor: Monitor, usual: float, effort: float
    ) -> None:
        self.monitor, self.effort = monitor, effort
        self._proof, self._record, self._usual = proof, record, usual
        self._spent, self._measured_at, self._note = 0.0, 0.0, ""

    def ruled_out(self) -> float:
        """The share of all permitted values that is shown to hold no better fit."""
        proof, whole = self._proof, self._proof.whole
        boxes = [box for box, bound in proof.bounds.items() if bound < self._record.cutoff]
        if not boxes:
            return 1.0
        low, high, lower, upper = (
            np.array([getattr(box, name) for box in boxes])
            for name in ("low", "high", "lower", "upper")
        )
        on_grid = np.array([axis.grid is not None for axis in proof.axes], dtype=float)
        widths, full = high - low + on_grid, whole.high - whole.low + on_grid
        signs = ((lower != whole.lower) | (upper != whole.upper)).sum(axis=1)  # each halves a box
        return 1 - float(np.prod(widths[:, full > 0] / full[full > 0], axis=1) @ 0.5**signs)

    def effort_needed(self) -> float:
        """An extrapolation from the share so far, which is infinite while that is 0."""
        share = self.ruled_out()
        return _LAST_PART * self._spent / self._usual / share if share > 1e-9 else math.inf

    def report(self) -> None:
        """Update the progress line."""
        self._spent = work_spent()
        if self._spent >= _GROWTH * self._measured_at:
            self._measured_at = self._spent
            gap = self._record.progress(self._proof.lower_bound)
            self._note = f"{gap}, {percent(self.ruled_out())} ruled out"
            is_due = self._spent > _EARLY * self.effort * self._usual
            if is_due and self.effort_needed() > 2 * self.effort:
                self._note += ", unlikely to finish at this effort"
        self.monitor.report("proving the range", self._record.nodes, note=self._note)


def percent(share: float) -> str:
    """A share as a percentage, rounded down so that an unfinished proof never shows 100%."""
    return f"{min(math.floor(1000 * max(share, 0) + 1e-6), 999) / 10:g}%"
