"""From a formula's text to lists of formulaic terms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import Factor, Term, Token

from ..errors import FRTError
from .limits import MOST_FACTORS, require_few_terms, too_many_terms
from .written import spell_code, spell_name

_SHAPE = "Write 'outcome ~ treatment | covariates', or 'outcome ~ treatment'."
_RESOLVER = DefaultOperatorResolver()
_VARIABLES = (Token.Kind.NAME, Token.Kind.PYTHON)


@dataclass(frozen=True)
class FormulaPart:
    """The tokens between a formula's top-level ``~`` and ``|``."""

    tokens: tuple[Token, ...]
    formula: str

    def __str__(self) -> str:
        spell = {Token.Kind.NAME: spell_name, Token.Kind.PYTHON: spell_code}
        return " ".join(spell.get(t.kind, str)(t.token) for t in self.tokens)

    def terms(self, dot: Sequence[str] | None = None) -> list[tuple[Factor, ...]]:
        """Expand the operators into products. A ``.`` stands for the columns in `dot`."""
        tokens: list[Token] = []
        for token in self.tokens:
            if token.token == "." and token.kind not in _VARIABLES:
                if dot is None:
                    raise FRTError(
                        f"In {self.formula!r}, '.' can stand only for covariates, as "
                        "in 'y ~ w | .'. Name the outcomes and the treatment."
                    )
                tokens += _sum([Token(name, kind="name")] for name in dot)
            else:
                tokens.append(token)
        tokens, factors = _aliased(tokens)
        try:
            if (terms := _plain_sum(tokens)) is None:
                tree = tokens_to_ast(tokens, _RESOLVER)
                require_few_terms(tree)
                terms = [] if tree is None else list(tree.to_terms())
        except FRTError:
            raise
        except (FormulaicError, ValueError, TypeError) as error:
            raise _unreadable(self.formula, error) from error
        products = []
        for term in terms:
            own = [factors.get(f.expr, f) for f in getattr(term, "factors", ())]
            if own and not any(map(_is_literal, own)):
                products.append(tuple(own))
            elif str(term) not in ("0", "1"):
                shown = ":".join(factor.expr for factor in own) or str(self)
                raise FRTError(
                    f"{shown!r} in {self.formula!r} is not a term. Put arithmetic "
                    "inside I(), as in I(2 * x), and odd names in `backticks`."
                )
        if (most := max(map(len, products), default=0)) > MOST_FACTORS:
            raise too_many_terms(
                f"A term multiplies {most} variables, over the limit of {MOST_FACTORS}"
            )
        return sorted(products, key=len)

    def outcomes(self) -> list[Factor]:
        """Read a left-hand side: a sum of factors, or R's ``cbind``."""
        tokens = self.tokens
        is_call = len(tokens) == 1 and tokens[0].kind is Token.Kind.PYTHON
        if is_call and tokens[0].token.startswith("cbind("):
            inner = _tokenize(_commas_to_sums(tokens[0].token[6:-1]), self.formula)
            return FormulaPart(tuple(inner), self.formula).outcomes()
        if (
            len(tokens) % 2
            and all(
                token.kind in _VARIABLES or token.token == "." for token in tokens[::2]
            )
            and all(token.token == "+" for token in tokens[1::2])
        ):  # formulaic's parser would recurse once for each of thousands.
            return [
                lookup(".") if t.token == "." else t.to_factor() for t in tokens[::2]
            ]
        if any(_is_operator(token) and token.token != "+" for token in tokens):
            raise FRTError(
                f"The left of ~ in {self.formula!r} can only list names with +. Put "
                "arithmetic inside I(), as in I(after - before)."
            )
        if any(token.kind is Token.Kind.VALUE for token in tokens):
            raise FRTError(
                f"The left of ~ in {self.formula!r} has a bare number. Put arithmetic "
                "inside I(), as in I(y + 1)."
            )
        return [term[0] for term in self.terms()]


def _aliased(tokens: list[Token]) -> tuple[list[Token], dict[str, Factor]]:
    """Rename the variables, since formulaic would take a column `1` for the intercept."""
    aliases: dict[tuple[Token.Kind, str], str] = {}
    out, factors = [], {}
    for token in tokens:
        if token.kind in _VARIABLES:
            alias = aliases.setdefault((token.kind, token.token), f"v{len(aliases)}")
            factors[alias], token = token.to_factor(), Token(alias, kind="name")
        out.append(token)
    return out, factors


def _plain_sum(tokens: list[Token]) -> list[Term] | None:
    """Read a sum of products, if that is all there is. The full parser is quadratic."""
    signs = tokens[1::2]
    if not (
        len(tokens) % 2
        and all(token.kind in _VARIABLES for token in tokens[::2])
        and all(_is_operator(sign) and sign.token in ("+", ":") for sign in signs)
    ):
        return None
    products = [[tokens[0].to_factor()]]
    for sign, token in zip(signs, tokens[2::2], strict=True):
        if sign.token == "+":
            products.append([])
        products[-1].append(token.to_factor())
    return list(dict.fromkeys(map(Term, products)))


def _is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _is_operator(token: Token) -> bool:
    return token.kind is Token.Kind.OPERATOR


def _sum(parts: Iterable[list[Token]]) -> list[Token]:
    tokens = [Token("(", kind="context"), Token("1", kind="value")]
    for part in parts:
        tokens += [Token("+", kind="operator"), *part]
    return [*tokens, Token(")", kind="context")]


def _commas_to_sums(text: str) -> str:
    depth, quoted, out = 0, False, []
    for letter in text:
        quoted ^= letter == "`"
        depth += 0 if quoted else (letter in "([") - (letter in ")]")
        if not depth and not quoted and letter in "+-*/":
            raise FRTError(f"In cbind({text}), put arithmetic inside I(), as I(a + b).")
        out.append("+" if letter == "," and not depth and not quoted else letter)
    return "".join(out)


def _unreadable(formula: str, error: Exception) -> FRTError:
    reason = str(error).partition("\n")[0].rstrip(".")
    return FRTError(f"The formula {formula!r} could not be read: {reason}. {_SHAPE}")


def _crossings(tokens: list[Token]) -> list[Token]:
    """Read fixest's ``site^year`` as ``C(site):C(year)``."""
    out = list(tokens)
    for j in range(1, len(tokens) - 1):
        names = all(tokens[k].kind is Token.Kind.NAME for k in (j - 1, j + 1))
        if names and _is_operator(tokens[j]) and tokens[j].token == "^":
            out[j] = Token(":", kind="operator")
            for k in (j - 1, j + 1):
                out[k] = Token(f"C({spell_name(tokens[k].token)})", kind="python")
    return out


def _tokenize(text: str, formula: str) -> list[Token]:
    # The tokens are left as typed: formulaic's parser would reprint Python code, and
    # read (x + 1)^2 as an XOR whose brackets can go.
    try:
        tokens = list(tokenize(text))
    except FormulaicError as error:
        raise _unreadable(formula, error) from error
    split: list[Token] = []
    for token in tokens:
        fused = _is_operator(token) and token.token[0] in "~|" and token.token[1:]
        pieces = [token.token[0], token.token[1:]] if fused else []
        split += [Token(piece, kind="operator") for piece in pieces] or [token]
    split = _crossings(split)
    for before, token in zip(split, split[1:], strict=False):
        if _is_operator(token) and token.token in ("^", "**") and before.token != ")":
            raise FRTError(
                f"In a formula, {before.token}{token.token}2 means the interactions of "
                f"{before.token} with itself. For a power, write I({before.token}**2)."
            )
    return split


def _split(formula: str) -> tuple[list[FormulaPart], str]:
    """Cut at each top-level ``~`` and ``|``; return the parts and those signs."""
    parts: list[list[Token]] = [[]]
    signs, depth = "", 0
    for token in _tokenize(formula, formula):
        if token.kind is Token.Kind.CONTEXT:
            depth += 1 if token.token in "([" else -1
        if _is_operator(token) and token.token in ("~", "|"):
            if depth:
                raise FRTError(
                    f"{formula!r} has {token.token} inside brackets. {_SHAPE}"
                )
            signs += token.token
            parts.append([])
        else:
            parts[-1].append(token)
    return [FormulaPart(tuple(tokens), formula) for tokens in parts], signs


def parse_test(formula: str) -> tuple[FormulaPart, FormulaPart, FormulaPart]:
    """Split ``outcomes ~ treatment | covariates``."""
    if not isinstance(formula, str):
        raise FRTError(
            f"formula= must be a string, not a {type(formula).__name__}. {_SHAPE}"
        )
    parts, signs = _split(formula)
    if signs.startswith("~||"):
        raise FRTError(
            f"The formula {formula!r} has a third part. Put fixed effects among the "
            "covariates, as in 'y ~ w | x + C(site)', clusters in clusters=, and "
            "blocks in assignment=Complete(blocks=...)."
        )
    if signs not in ("~", "~|") or not all(part.tokens for part in parts):
        raise FRTError(
            f"The formula {formula!r} lacks a part, or has one too many. {_SHAPE}"
        )
    return parts[0], parts[1], parts[2] if parts[2:] else FormulaPart((), formula)


def parse_model(formula: str) -> tuple[Factor | None, FormulaPart]:
    """Split ``treatment ~ covariates``, in which the left side is optional."""
    parts, signs = _split(formula)
    targets = parts[0].outcomes() if signs == "~" else []
    if signs not in ("", "~") or len(targets) > 1 or not parts[-1].tokens:
        raise FRTError(
            f"The formula {formula!r} must read 'treatment ~ covariates' or "
            "'~ covariates'. For several treatments, give a list of formulas."
        )
    return (targets[0] if targets else None), parts[-1]


def lookup(name: str) -> Factor:
    """Make the factor that is a column of the data, whatever its name looks like."""
    return Factor(name, eval_method="lookup")
