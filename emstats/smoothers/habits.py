"""What to write here in place of the calls and options of R's mgcv and gam."""

from emstats.errors import DataError

CALLS = {
    "ti": (
        "For an interaction beside its main effects write s(a) + s(b) + te(a, b), where te() leaves out "
        "what the other terms hold. For one covariate write s(a)."
    ),
    "t2": "For a surface write te(a, b).",
}
_BASES = {
    "ps": "For a P-spline write ps(x).",
    "cc": "For a cyclic spline write cc(x, df=6, constraints='center'), which has no penalty.",
    "re": "For random effects use RandomEffects with groups=, or here fixed ones, as in C(g).",
    "fs": "For one curve per level write g + cr(x, df=4, constraints='center'):g.",
}
_BASES["cp"], _BASES["sz"] = _BASES["cc"], _BASES["fs"]
_AMOUNT = "The amount of smoothing is set by df (span for lo, rl and rmed), as in s(x, df=4)."
_OPTIONS = {
    "k": (
        "Leave it out: in a GAM, s(x) has knots enough and chooses its own smoothness. To fix the smoothness "
        "write s(x, df=4), where df is k - 1."
    ),
    "bs": "s(x) is a cubic spline, as are the margins of te(a, b), so leave bs out.",
    "by": (
        "For one curve per level of g write g + cr(x, df=4, constraints='center'):g. For a number z write "
        "te(x, z), or cr(x, df=4):z."
    ),
    "fx": "To fix the smoothness give df, as in s(x, df=4). A spline with no penalty is patsy's cr().",
    "m": "Splines here are cubic, with a penalty on their curvature, so leave m out.",
    **dict.fromkeys(("sp", "spar", "id"), _AMOUNT),
    **dict.fromkeys(("xt", "pc", "d", "np", "mc"), "It has no counterpart here, so leave it out."),
}


def refuse_option(call: str, option: str, value: object) -> None:
    """Translate an option that belongs to R. Any other passes."""
    if option in _OPTIONS and (call, option) != ("te", "k"):
        special = _BASES.get(value) if option == "bs" and isinstance(value, str) else None
        raise DataError(f"{call}() has no option {option!r}, which is R's. {special or _OPTIONS[option]}")
