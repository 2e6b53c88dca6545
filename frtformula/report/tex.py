"""Any text as LaTeX that compiles, under pdfLaTeX too."""

import re
import unicodedata

_SPECIAL = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # At the start of a row, these would be read as options of the \\ before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_SYMBOLS = r"""α\alpha β\beta γ\gamma δ\delta ε\varepsilon ζ\zeta η\eta θ\theta ι\iota
    κ\kappa λ\lambda μ\mu µ\mu ν\nu ξ\xi π\pi ρ\rho σ\sigma ς\varsigma τ\tau υ\upsilon
    φ\phi χ\chi ψ\psi ω\omega Γ\Gamma Δ\Delta ∆\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma
    Φ\Phi Ψ\Psi Ω\Omega ≥\geq ≤\leq ≠\neq ≈\approx ±\pm ×\times ÷\div −- ·\cdot ∞\infty
    √\surd →\rightarrow ←\leftarrow ↑\uparrow ↓\downarrow ∈\in °{}^\circ ¹{}^1 ²{}^2
    ³{}^3 ₀{}_0 ₁{}_1 ₂{}_2 ₃{}_3"""
_SPECIAL |= {word[0]: rf"\ensuremath{{{word[1:]}}}" for word in _SYMBOLS.split()}
# What LaTeX reads by itself, in its default font encoding.
_PLAIN = re.compile(
    r"[ -~À-ÏÑ-ÖØ-Ýß-ïñ-öø-ýÿŁłŒœČčŠšŽžŘřĚěŚśĆćŃńŹźŻżŐőŰűĞğŞşİı£€§–—‘’“”…]"
)


def _letter(letter: str) -> str:
    if letter in _SPECIAL or _PLAIN.fullmatch(letter):
        return _SPECIAL.get(letter, letter)
    code = f"{{[}}U+{ord(letter):04X}{{]}}"
    if not letter.isprintable():
        return code
    # XeLaTeX and LuaLaTeX, which define \Umathchar, take any letter.
    return rf"{{\ifdefined\Umathchar {letter}\else{code}\fi}}"


def escape_latex(words: str) -> str:
    """Write text on one line, with nothing in it that LaTeX would act on or refuse."""
    line = " ".join(unicodedata.normalize("NFC", words).split())
    return re.sub(r"-(?=-)", "-{}", "".join(map(_letter, line)))
