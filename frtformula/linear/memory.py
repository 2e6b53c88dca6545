"""The limit on the size of a model matrix."""

from ..errors import FRTError
from ..machine import usable_memory


def require_room(rows: int, columns: int, what: str) -> None:
    """Refuse a matrix over a fifth of the memory: a test holds about four copies."""
    size, limit = 8 * rows * columns, usable_memory() // 5
    if size > limit:
        raise FRTError(
            f"The model matrix for {what} would have {rows:,} rows and {columns:,} "
            f"columns ({size / 1e9:,.1f} GB), over the limit of {limit / 1e9:.1f} GB, "
            "a fifth of the memory. The largest factor costs nothing; merge the "
            "levels of the others, or drop their interactions with numbers."
        )
