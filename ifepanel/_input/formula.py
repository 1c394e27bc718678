"""Split a formula into outcome, regressors and fixed part."""

from __future__ import annotations

import re
from dataclasses import dataclass

import patsy

_LINEARMODELS = {"EntityEffects": "entity", "TimeEffects": "time"}
_EXAMPLE = "'y ~ x | firm + year + factors(2)'"


@dataclass(frozen=True)
class Structure:
    """The unobserved part of the index. ``n_factors`` is a count or "auto"."""

    n_factors: int | str = 0
    entity_effects: bool = False
    time_effects: bool = False


@dataclass(frozen=True)
class Formula:
    """The outcome's code, and each term as the codes of its factors (none for the intercept)."""

    outcome: str
    terms: list[tuple[str, ...]]
    structure: Structure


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


def _fixed_part(items: list[str], entity: str, time: str) -> Structure:
    found: dict[str, int | str] = {}
    for item in map(str.strip, items):
        quoted = re.fullmatch(r"""Q\(\s*(['"])(.*)\1\s*\)""", item)
        name = quoted[2] if quoted else item
        count: int | str = 0
        if match := re.fullmatch(r"factors\s*\(\s*([0-9]+|auto|'auto'|\"auto\")\s*\)", item):
            kind, count = "factors", int(match[1]) if match[1].isdigit() else "auto"
        else:
            kind = {**_LINEARMODELS, entity: "entity", time: "time"}.get(name, "")
        if not kind:
            raise ValueError(
                f"Cannot read {item!r} after the bar of the formula. Join with '+' any of "
                f"factors(R) for a whole number R, factors(auto), the entity {entity!r} and the "
                f"time {time!r}. Other effects go before the bar, as C(name)."
            )
        if kind in found:
            raise ValueError(f"{item!r} repeats the {kind} term after the bar. Give it once.")
        found[kind] = count
    return Structure(found.get("factors", 0), "entity" in found, "time" in found)


def parse(formula: str, entity: str, time: str) -> Formula:
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be a string such as {_EXAMPLE}; got {type(formula).__name__}."
        )
    main, *fixed = split_top_level(formula.replace("\n", " "), "|")
    sides = split_top_level(main, "~")
    if len(fixed) > 1 or len(sides) != 2 or not all(map(str.strip, sides)):
        raise ValueError(
            f"The formula must have an outcome, one '~', regressors and at most one bar, as in "
            f"{_EXAMPLE}; got {formula!r}."
        )
    for term in map(str.strip, split_top_level(sides[1], "+")):
        # patsy would read x**2 as the interaction of x with itself, which is x.
        if re.fullmatch(r"[\w.]+(\([^()]*\))?\s*\*\*\s*\d+", term):
            raise ValueError(f"In a formula, {term!r} is not a power. Write I({term}).")
    try:
        # The leading zero turns patsy's default intercept off; an explicit 1 turns it on again.
        description = patsy.ModelDesc.from_formula(f"{sides[0]} ~ 0 + {sides[1]}")
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula {formula!r}: {error.message}.") from None
    outcomes, terms = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    if [len(term) for term in outcomes] != [1]:
        raise ValueError(f"The formula needs one outcome; got {sides[0].strip()!r}. Use I(...).")
    if any(re.match(r"factors\s*\(", code) for term in terms for code in term):
        raise ValueError(f"factors(...) goes after a bar in the formula, as in {_EXAMPLE}.")
    items = split_top_level(fixed[0], "+") if fixed else []
    items += [name for name in _LINEARMODELS if (name,) in terms]
    terms = [term for term in terms if not (len(term) == 1 and term[0] in _LINEARMODELS)]
    return Formula(outcomes[0][0], terms, _fixed_part(items, entity, time))
