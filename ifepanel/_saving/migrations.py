"""Turn the plain data of each older format into that of the next.

A record is ``("record", name, fields)``. Migrations see only such data, never a class.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]

_NO_INDICES = ("array", "<i8", (0,), "C", b"")
_LIST: tuple[str, list[Any]] = ("list", [])
_TUPLE: tuple[str, list[Any]] = ("tuple", [])
_DICT: tuple[str, list[Any]] = ("dict", [])

_ADDED_IN_2: dict[str, Fields] = {
    "Sample": {"offset_terms": _LIST, "effects": _LIST, "weights": None, "links": _LIST},
    "Counts": {"zero_weight": 0},
    "Rows": {"values": _DICT},
    "Panel": {"weights": None, "absorbed": _TUPLE},
    "Expression": {"as_floats": True},
    "Design": {"dropped": _LIST},
    "Block": {"aliased": _NO_INDICES, "empty": _NO_INDICES},
    "Fitted": {"optima": None, "has_level": True, "robust": _LIST, "null": None},
    "Settings": {"search": False},
    "Parameters": {"absorbed": _TUPLE},
    "Selection": {"shrinkage": None, "method": "ratio", "figures": _DICT},
    "Covariance": {"maxlags": None, "small_sample": True, "use_t": None},
    "Estimate": {"df": None, "bias_bound": None, "n_weak": None, "facts": _DICT, "notes": _LIST},
    "Draws": {"doubt": None},
    "Custom": {"scale": None},
}


def _record_from_1(name: str, fields: Fields) -> Fields:
    fields = {**fields, **_ADDED_IN_2.get(name, {})}
    if name == "Counts":
        fields["separated_weight"] = fields["separated"]
    elif name == "Change":
        for side in (side for side in ("high", "low") if fields[side] is not None):
            fields[side] = (
                "record",
                "Setting",
                {"columns": fields["columns"], "values": fields[side]},
            )
    elif name == "Fitted":
        moved = {
            "description": fields.pop("cov_description"),
            "n_clusters": fields.pop("n_clusters"),
        }
        fields["covariance"] = "record", "Covariance", {**fields["covariance"][2], **moved}
    elif name in ("DesignEffects", "Custom"):
        del fields["family" if name == "DesignEffects" else "effects"]
    return fields


def _each_record(change: Callable[[str, Fields], Fields]) -> Callable[[Any], Any]:
    """Return a function that applies ``change`` to every record, the innermost first."""

    def walk(value: Any) -> Any:
        if not isinstance(value, tuple):
            return value
        if value[0] == "record":
            return *value[:2], change(value[1], {k: walk(v) for k, v in value[2].items()})
        if value[0] == "dict":
            return "dict", [(key, walk(item)) for key, item in value[1]]
        return (value[0], list(map(walk, value[1]))) if value[0] in ("list", "tuple") else value

    return walk


MIGRATIONS = {1: _each_record(_record_from_1)}
