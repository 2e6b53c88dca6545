"""Errors and warnings, and the advice that they carry."""

import importlib
import sys
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

from .notebook import show_warning

_PACKAGE = str(Path(__file__).parent / "x")[:-1]


class FRTError(ValueError):
    """The test cannot be run as asked. The message gives the cause and the cure.

    Examples
    --------
    >>> from frtformula import FRTError, frt
    >>> try:
    ...     frt("y ~ dos", {"y": [3, 1, 4, 1], "dose": [0, 1, 2, 3]})
    ... except FRTError as error:
    ...     print(error)
    'dos' is not a column of the data. Did you mean 'dose'?
    """

    def _render_traceback_(self) -> list[str]:
        """Give IPython the user's own lines and the message, without this package's frames."""
        frames = traceback.extract_tb(self.__traceback__)
        own = [f for f in frames if not f.filename.startswith(_PACKAGE)]
        own = [f for f in own if not f.filename.endswith("interactiveshell.py")]
        lines = [f"line {f.lineno}, in {f.name}: {f.line}" for f in own[-3:]]
        return [*lines, f"\x1b[31mFRTError\x1b[0m: {self}"]


class FRTWarning(UserWarning):
    """The base of this package's warnings.

    Examples
    --------
    >>> import warnings
    >>> from frtformula import FRTWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", FRTWarning)  # Stop at any of them.
    """


class AssignmentWarning(FRTWarning):
    """The assignment fits the data badly enough to put the p-value in doubt.

    Examples
    --------
    >>> from frtformula import AssignmentWarning, FRTWarning
    >>> issubclass(AssignmentWarning, FRTWarning)
    True
    """


class DataWarning(FRTWarning):
    """The data were read in a legitimate way that may not be the one intended.

    Examples
    --------
    >>> from frtformula import DataWarning, FRTWarning
    >>> issubclass(DataWarning, FRTWarning)
    True
    """


def warn(message: str, category: type[FRTWarning] = FRTWarning) -> None:
    """Warn, pointing at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    show_warning(message, category, level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise FRTError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported. "
            f'In a clone of frtformula, run: pip install ".[{extra}]" '
            f"(the extra frtformula[{extra}])."
        ) from error


class Code(str):
    """Text that goes into a suggested call as it is, without quotes."""

    __slots__ = ()


@dataclass(frozen=True)
class Advice:
    """What is wrong, and which arguments of `frt` to change.

    People paste what is suggested. So the suggested call keeps every other argument,
    and the tests run each one.
    """

    message: str
    changes: Mapping[str, Any] = field(default_factory=dict)
    category: type[FRTWarning] = AssignmentWarning


class UnsupportedError(FRTError):
    """Some parts of a call do not combine."""


class Refusal(FRTError):  # noqa: N818
    """An error whose cure is another call, which `frt` writes out."""

    def __init__(self, advice: Advice) -> None:
        super().__init__(advice.message)
        self.advice = advice
