"""The progress bar."""

import sys
from time import monotonic
from typing import Any

from ..notebook import current_cell

_PATIENCE = 2.0


def _is_watched() -> bool:
    terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return bool(terminal) or current_cell() is not None


class Progress:
    """Shows at once if `wanted`; if that is None, after two seconds that someone sees."""

    def __init__(self, wanted: bool | None, unit: str = "replicates") -> None:
        self._unit = unit
        self._due = monotonic() + (0 if wanted else _PATIENCE)
        self._shows = _is_watched() if wanted is None else wanted
        self._bar: Any = None
        self._done = self._total = self._promised = 0

    def expect(self, replicates: int) -> None:
        """Announce work that several later runs will share."""
        self._promised = self._total + replicates

    def begin(self, replicates: int) -> None:
        """Add a run to the total."""
        self._total += replicates

    def advance(self, replicates: int) -> None:
        """Count finished replicates."""
        self._done += replicates
        total = max(self._total, self._promised)
        if self._bar is not None:
            self._bar.total = total
            self._bar.update(replicates)
        elif self._shows and monotonic() >= self._due:
            from tqdm import tqdm  # Its notebook widget would need another package.

            self._bar = tqdm(
                total=total,
                initial=self._done,
                unit=f" {self._unit}",
                unit_scale=True,
                leave=False,
                position=0,
                file=sys.stderr if current_cell() is None else sys.stdout,
            )

    def close(self) -> None:
        """Clear the bar."""
        if self._bar is not None:
            self._bar.close()
