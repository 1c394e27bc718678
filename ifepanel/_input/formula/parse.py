"""Split a formula into the outcome, the regressors, and the effects after the bar."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from ifepanel._messages import warn

_LINEARMODELS = ("EntityEffects", "TimeEffects")
_EXAMPLE = "'y ~ x | firm + year + factors(2)'"
MAX_TERMS = 5000
_TERMS_PER_BRACKET = (
    70  # patsy recurses once for each '+', so long sums are bracketed in groups of this size
)


@dataclass(frozen=True)
class Structure:
    """The number of factors, or the method that selects it, and the entity and time effects."""

    n_factors: int | str = 0
    entity_effects: bool = False
    time_effects: bool = False


@dataclass(frozen=True)
class EffectTerm:
    """An additional fixed effect: the variables that define its levels, and its slope variables."""

    groups: tuple[str, ...]
    covariates: tuple[str, ...]

    @property
    def name(self) -> str:
        slopes = f"[{', '.join(self.covariates)}]" if self.covariates else ""
        return "^".join(self.groups) + slopes


@dataclass(frozen=True)
class Formula:
    """The outcome's code, and each term as the codes of its factors (none for the intercept)."""

    outcome: str
    terms: list[tuple[str, ...]]
    structure: Structure
    effects: list[EffectTerm]


def split_top_level(text: str, separator: str) -> list[str]:
    """Split at a character wherever it stands outside brackets and quotes."""
    parts, first, depth, quote, escaped = [], 0, 0, "", False
    for i, char in enumerate(text):
        if quote:
            quote = "" if char == quote and not escaped else quote
            escaped = char == "\\" and not escaped
        elif char in "'\"":
            quote = char
        elif char in "([{)]}":
            depth += 1 if char in "([{" else -1
            if depth < 0:
                break
        elif char == separator and depth == 0:
            parts.append(text[first:i])
            first = i + 1
    if depth or quote:
        raise ValueError(f"The formula {text!r} has an unmatched bracket or quote. Close it.")
    return [*parts, text[first:]]


def _unreadable(item: str, entity: str, time: str) -> ValueError:
    return ValueError(
        f"Cannot read {item!r} after the bar of the formula. The terms there are joined by '+'. "
        "Each is factors(R) for a whole number R, factors(robust), factors(test), factors(auto), "
        f"or a fixed effect such as {entity}, region^{time} or {entity}[{time}]. Regressors, "
        "such as lags, stand before the bar."
    )


def _effect(item: str, entity: str, time: str) -> EffectTerm:
    name = r"""(?:Q\(\s*(?:'[^']*'|"[^"]*")\s*\)|[^\W\d][\w.]*)"""
    match = re.fullmatch(rf"({name}(?:\s*\^\s*{name})*)\s*(?:\[(?!\s*\[)(.+)\])?", item, re.S)
    if item in (entity, time):
        return EffectTerm((item,), ())
    if not match:
        raise _unreadable(item, entity, time)
    known = dict(zip(_LINEARMODELS, (entity, time), strict=True))
    parts = [part.strip() for part in split_top_level(match[1], "^")]
    groups = [p[2:-1].strip()[1:-1] if p.startswith("Q(") else known.get(p, p) for p in parts]
    covariates = [code.strip() for code in split_top_level(match[2], ",")] if match[2] else []
    if not all(covariates):
        raise _unreadable(item, entity, time)
    for code in covariates:
        if any(len(split_top_level(code, operator)) > 1 for operator in "+:"):
            raise ValueError(
                f"In {item!r}, {code!r} is ambiguous. Separate several slope variables by commas, "
                "or put arithmetic inside I(...)."
            )
    return EffectTerm(tuple(dict.fromkeys(groups)), tuple(covariates))


def _fixed_part(items: list[str], entity: str, time: str) -> tuple[Structure, list[EffectTerm]]:
    n_factors: list[int | str] = []
    effects: list[EffectTerm] = []
    for item in map(str.strip, items):
        if match := re.fullmatch(
            r"""factors\s*\(\s*(?:([0-9]+)|(['"]?)(auto|test|robust)\2)\s*\)""", item
        ):
            repeated = bool(n_factors)
            n_factors.append(int(match[1]) if match[1] else match[3])
        else:
            repeated = (effect := _effect(item, entity, time)) in effects
            effects.append(effect)
        if repeated:
            raise ValueError(f"{item!r} repeats a term after the bar. Give it once.")
    merged: dict[frozenset[str], EffectTerm] = {}
    for effect in effects:  # firm + firm[t] is firm[t]
        earlier = merged.get(frozenset(effect.groups), effect)
        covariates = tuple(dict.fromkeys(earlier.covariates + effect.covariates))
        merged[frozenset(effect.groups)] = EffectTerm(earlier.groups, covariates)
    structure = Structure(
        n_factors=n_factors[0] if n_factors else 0,
        entity_effects=frozenset([entity]) in merged,
        time_effects=frozenset([time]) in merged,
    )
    additional = [
        e for e in merged.values() if e.covariates or e.groups not in [(entity,), (time,)]
    ]
    return structure, additional


def _bracketed(pieces: list[str]) -> str:
    """Join the terms of a sum, bracketing long runs so that patsy does not recurse too deeply.

    Pieces that remove terms or set the intercept stay outside the brackets.
    """
    if len(pieces) <= _TERMS_PER_BRACKET:
        return "+".join(pieces)
    runs: list[list[str]] = [[]]
    for piece in pieces:
        if piece.strip() in ("", "0", "1") or len(split_top_level(piece, "-")) > 1:
            runs += [[piece], []]
        elif len(runs[-1]) < _TERMS_PER_BRACKET:
            runs[-1].append(piece)
        else:
            runs.append([piece])
    return "+".join(f"({'+'.join(run)})" if len(run) > 1 else run[0] for run in runs if run)


def _max_terms(node: Any) -> int:
    """Return an upper bound on the number of terms in a parsed formula, without expanding it."""
    if len(node.args) < 2:
        return _max_terms(node.args[0]) if node.args else int(node.type == "PYTHON_EXPR")
    left, right = map(_max_terms, node.args)
    if node.type == "**":
        power = getattr(node.args[1].token, "extra", None) or ""
        order = min(int(power) if power.isdigit() else 1, left, 20)
        return sum(math.comb(left, k) for k in range(1, order + 1))
    sizes = {"-": left, ":": max(left, 1) * max(right, 1), "*": left * right + left + right}
    return sizes.get(node.type, left + right)


def _check_nothing_is_ignored(node: Any) -> None:
    """Report what patsy silently ignores: removing an absent term, and x:x, which it reads as x."""
    for argument in node.args:
        _check_nothing_is_ignored(argument)
    if len(node.args) != 2 or node.type not in ("-", ":", "*"):
        return
    codes = [
        operand.token.extra if operand.type == "PYTHON_EXPR" else None for operand in node.args
    ]
    if node.type != "-":
        if codes[0] and codes[0] == codes[1]:
            warn(
                f"In a formula, {node.type.join(codes)} is the same as {codes[0]}. For the "
                f"square, write I({codes[0]}**2)."
            )
        return
    present, removed = (patsy.desc.Evaluator().eval(operand).terms for operand in node.args)
    for name in (term.name() for term in removed if term not in present):
        if re.match(r"offset\s*\(", name):
            raise ValueError(f"A formula cannot subtract {name!r}. Write + offset(-(...)).")
        warn(
            f"In a formula, '-' removes a term, but {name!r} is not among the terms. To subtract "
            "one variable from another, write I(a - b)."
        )


def _terms(outcome: str, regressors: str) -> Any:
    pieces = split_top_level(regressors, "+")
    for term in map(str.strip, pieces):
        # patsy would read x**2 as the interaction of x with itself, which is x.
        if re.fullmatch(r"[\w.]+(\([^()]*\))?\s*\*\*\s*\d+", term):
            raise ValueError(f"In a formula, {term!r} is not a power. Write I({term}).")
    # The leading zero turns patsy's default intercept off; an explicit 1 turns it on again.
    text = f"{outcome} ~ 0 + {_bracketed(pieces)}"
    if len(pieces) > MAX_TERMS or _max_terms(tree := parse_formula(text)) > MAX_TERMS + 1:
        raise ValueError(
            f"The formula has more than {MAX_TERMS:,} terms, which is the limit. Use fewer "
            "interactions, and absorb sets of dummies as fixed effects after the bar."
        )
    _check_nothing_is_ignored(tree)
    return patsy.ModelDesc.from_formula(tree)


def parse(formula: str, entity: str, time: str) -> Formula:
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be a string such as {_EXAMPLE}; got {type(formula).__name__}."
        )
    main, *fixed = split_top_level(formula.replace("\n", " "), "|")
    sides = split_top_level(main, "~")
    if any(split_top_level(part, "~")[1:] for part in fixed) or re.search(
        r"\+\s*\[[^]]*~|~\s*\[[^]]*~", main
    ):
        raise ValueError(
            f"The formula {formula!r} has instruments, which ifepanel does not support. Use "
            "linearmodels or pyfixest for IV without factors."
        )
    if len(fixed) > 1 or len(sides) != 2 or not sides[0].strip():
        raise ValueError(
            f"The formula must have an outcome, one '~', regressors and at most one bar, as in "
            f"{_EXAMPLE}; got {formula!r}."
        )
    try:
        description = _terms(sides[0], sides[1].strip() or "0")
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula {formula!r}: {error.message}.") from None
    except RecursionError:
        raise ValueError(
            "The formula is nested too deeply to read. Write it as one sum of terms."
        ) from None
    outcomes, terms = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    if [len(term) for term in outcomes] != [1]:
        raise ValueError(
            f"The formula needs exactly one outcome; got {sides[0].strip()!r}. Put arithmetic "
            "inside I(...)."
        )
    if any(re.match(r"factors\s*\(", code) for term in terms for code in term):
        raise ValueError(f"factors(...) goes after a bar in the formula, as in {_EXAMPLE}.")
    items = split_top_level(fixed[0], "+") if fixed else []
    items += [name for name in _LINEARMODELS if (name,) in terms]
    terms = [term for term in terms if not (len(term) == 1 and term[0] in _LINEARMODELS)]
    return Formula(outcomes[0][0], terms, *_fixed_part(items, entity, time))
