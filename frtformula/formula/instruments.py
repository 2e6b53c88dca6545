"""Recognise the instrumental-variable formulas of other packages."""

import re

from ..errors import Advice, Refusal

_NAME = r"[^\W\d][\w.]*|`[^`]*`"
# linearmodels: y ~ 1 + x + [d ~ z]
_BRACKETS = re.compile(rf"(.*?)~(.*?)\[\s*({_NAME})\s*~([^\]]*)\](.*)", re.DOTALL)
# fixest: y ~ x | effects | d ~ z
_LAST_PART = re.compile(
    rf"([^~]*)~([^~|]*)\|(?:([^~|]*)\|)?\s*\(?\s*({_NAME})\s*~([^~|]*)", re.DOTALL
)


def _terms(text: str) -> list[str]:
    return [
        t.strip()
        for t in re.split(r"\+(?![^(]*\))", text)
        if t.strip() not in ("", "1")
    ]


def refuse_instruments(formula: str) -> None:
    """Show how such a formula is written here."""
    if not isinstance(formula, str) or formula.count("~") != 2:
        return
    if match := _BRACKETS.fullmatch(formula):
        outcome, before, dose, offer, after = match.groups()
        covariates = _terms(before) + _terms(after)
    elif match := _LAST_PART.fullmatch(formula):
        outcome, given, effects, dose, offer = match.groups()
        if offer.count(")") > offer.count("("):
            offer = offer.rstrip().removesuffix(")")
        factors = [t if "^" in t else f"C({t})" for t in _terms(effects or "")]
        covariates = _terms(given) + factors
    else:
        return
    cure = f"{outcome.strip()} ~ {offer.strip()}"
    if covariates:
        cure += f" | {' + '.join(covariates)}"
    message = (
        "This is another package's formula for an instrument. Here the instrument is the "
        "treatment, since it is what is redrawn, and received= names the dose that it moves."
    )
    raise Refusal(Advice(message, {"formula": cure, "received": dose.strip("`")}))
