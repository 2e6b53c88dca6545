"""What differs in a notebook, where a warning and a summary stand in one cell's output."""

import contextlib
import io
import sys
import threading
import warnings

# The number of the last cell that showed warnings, and their messages.
_shown: tuple[int | None, set[str]] = (None, set())


def current_cell() -> int | None:
    """Give the number of the cell that is running, or None outside a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
    return shell.execution_count if hasattr(shell, "kernel") and shell else None


def show_warning(message: str, category: type[Warning], level: int) -> None:
    """Warn. In a notebook, remember whether the filters let the warning through.

    Python would also repeat the user's line under it, which would pass for a part of the call
    that it advises.
    """
    global _shown
    cell = current_cell()
    if cell is None or threading.current_thread() is not threading.main_thread():
        warnings.warn(message, category, stacklevel=level + 1)
        return
    with warnings.catch_warnings(record=True) as passed:
        warnings.warn(message, category, stacklevel=level + 1)
    for own in passed:
        # The user may be recording or logging warnings, and nothing is then written here.
        with contextlib.redirect_stderr(io.StringIO()) as written:
            warnings.showwarning(
                own.message, category, own.filename, own.lineno, line=""
            )
        if text := written.getvalue():
            sys.stderr.write(text)
            _shown = cell, {message, *(_shown[1] if _shown[0] == cell else ())}


def was_just_shown(text: str) -> bool:
    """Tell whether the running cell has shown the warning that ends this text."""
    cell, messages = _shown
    return (
        cell is not None and cell == current_cell() and text.endswith(tuple(messages))
    )
