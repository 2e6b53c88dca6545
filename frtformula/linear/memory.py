"""The limit on the size of a model matrix."""

from ..errors import FRTError
from ..machine import usable_memory

_FEWER_LEVELS = (
    "The largest factor costs nothing; merge the levels of the others, or drop their "
    "interactions with numbers."
)


class TooLargeError(FRTError):
    """A matrix would not fit. A caller that knows what it holds can give a better cure."""

    cause: str


def require_room(rows: int, columns: int, what: str, cure: str = _FEWER_LEVELS) -> None:
    """Refuse a matrix over a fifth of the memory: a test holds about four copies."""
    size, limit = 8 * rows * columns, usable_memory() // 5
    if size > limit:
        cause = (
            f"The model matrix for {what} would have {rows:,} rows and {columns:,} "
            f"columns ({size / 1e9:,.1f} GB), over the limit of {limit / 1e9:.1f} GB, "
            "a fifth of the memory."
        )
        error = TooLargeError(f"{cause} {cure}")
        error.cause = cause
        raise error
