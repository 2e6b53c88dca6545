"""A doubt about a call, and the change to the call that would settle it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .errors import AssignmentWarning, FRTError, FRTWarning


class Code(str):
    """Text that goes into a suggested call as it is, without quotes."""

    __slots__ = ()


@dataclass(frozen=True)
class Advice:
    """What is wrong, and which arguments of `frt` to change.

    People paste what is suggested. So the suggested call keeps every other argument,
    and the tests run it for each `kind` that has `changes`.
    """

    kind: str
    words: str
    changes: Mapping[str, Any] = field(default_factory=dict)
    category: type[FRTWarning] = AssignmentWarning


class Refusal(FRTError):  # noqa: N818
    """An error whose cure is another call, which `frt` writes out."""

    def __init__(self, advice: Advice) -> None:
        super().__init__(advice.words)
        self.advice = advice
