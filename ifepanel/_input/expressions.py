"""Python expressions over data columns: what they use, and how they are evaluated."""

from __future__ import annotations

import ast
import builtins
import copy
import functools
from collections.abc import Callable, Mapping, Set, Sized
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ifepanel._input.columns import aligned, has, is_numeric, lookup, refuse_numeric_text
from ifepanel._messages import check_integer, listed, user_frame

Columns = Mapping[str, pd.Series]

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


@dataclass
class Expression:
    """Code in which columns are ``_data[name]`` and stateful transforms ``_state(i)``.

    ``scope`` holds the other names that it uses. One that could not be saved is
    None there, and is looked up where the user makes the call. ``transforms``
    holds each one's class and attributes, since patsy's own objects refuse to be copied.
    """

    name: str
    code: str
    variables: list[str]
    scope: dict[str, Any] = field(default_factory=dict)
    transforms: list[tuple[Any, dict[str, Any]]] = field(default_factory=list)

    @classmethod
    def column(cls, name: str) -> Expression:
        return cls(name, f"_data[{name!r}]", [name])

    @property
    def is_column(self) -> bool:
        return len(self.variables) == 1 and self.code == f"_data[{self.variables[0]!r}]"

    def __deepcopy__(self, memo: dict[int, Any]) -> Expression:
        # The scope holds modules, which cannot be copied.
        return replace(
            self, scope=dict(self.scope), transforms=copy.deepcopy(self.transforms, memo)
        )

    def bind(self) -> None:
        """Find the names that were not saved."""
        for name in [name for name, value in self.scope.items() if value is None]:
            frame = user_frame()[0]
            self.scope[name] = frame.f_locals.get(name, frame.f_globals.get(name))
            if self.scope[name] is None:
                raise ValueError(
                    f"{self.name!r} uses {name!r}, which was defined in a script or holds data, "
                    f"and so was not saved with the results. Define {name!r} again first."
                )

    def __call__(self, data: Columns, learn: bool = False) -> Any:
        if self.is_column:
            return data[self.variables[0]]
        self.bind()
        # Floats cannot overflow silently, as the small integers of Stata files do.
        numeric = {v: data[v] for v in self.variables if is_numeric(data[v])}
        floats = {v: c if c.dtype == bool else c.astype(float) for v, c in numeric.items()}
        try:
            try:
                return self._run({**data, **floats}, learn)
            except TypeError:  # & and | need integers
                whole = {v: c.astype(np.int64) for v, c in floats.items() if (c % 1 == 0).all()}
                return self._run({**data, **floats, **whole}, learn)
        except Exception as error:
            for variable in self.variables:
                refuse_numeric_text(data[variable], variable)
            raise ValueError(f"Cannot evaluate {self.name!r} in the formula: {error}") from error

    def _run(self, data: Columns, learn: bool) -> Any:
        def state(i: int) -> Callable[..., Any]:
            kind, memory = self.transforms[i]
            if kind is None:
                raise ValueError("its stateful transform could not be imported on loading")
            transform = object.__new__(kind)
            transform.__dict__ = memory
            return functools.partial(_learn, transform) if learn else transform.transform

        with np.errstate(all="ignore"):
            return eval(
                _compiled(self.code), {**_PATSY, **self.scope, "_data": data, "_state": state}
            )


@functools.lru_cache(maxsize=256)
def _compiled(code: str) -> Any:
    return compile(code, "<formula>", "eval")


def _learn(transform: Any, *args: Any, **kwargs: Any) -> Any:
    transform.__init__()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    return transform.transform(*args, **kwargs)


@dataclass(frozen=True)
class Lag:
    """A derived column: ``source`` taken ``k`` time steps earlier."""

    name: str
    source: Expression
    k: int


class Reader:
    """Turns formula code into expressions, collecting the columns and lags that they need."""

    def __init__(self, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> None:
        self.frame, self.namespace = frame, namespace
        self.columns: dict[str, pd.Series] = {}
        self.lags: dict[str, Lag] = {}

    def read(self, code: str) -> Expression:
        expression = Expression(code, "", [])
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except SyntaxError:
            raise ValueError(
                f"{code!r} in the formula is not valid Python. Write a column name that has spaces "
                f"or symbols as Q({code!r})."
            ) from None
        expression.code = ast.unparse(_Rewriter(self, expression, tree).visit(tree))
        return expression

    def resolve(self, name: str) -> Any:
        if name in self.namespace:
            return self.namespace[name]
        if name in _PATSY or hasattr(builtins, name):
            return _PATSY.get(name) or getattr(builtins, name)
        raise ValueError(
            f"The formula uses {name!r}, which is neither a column of the data nor defined where "
            f"the model is built. The columns are {listed(self.frame.columns, 12)}."
        )


class _Rewriter(ast.NodeTransformer):
    def __init__(self, reader: Reader, expression: Expression, tree: ast.AST) -> None:
        self.reader, self.expression = reader, expression
        nodes = list(ast.walk(tree))
        self.called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        self.local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self.local |= {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def _variable(self, name: str) -> ast.expr:
        if name not in self.expression.variables:
            self.expression.variables.append(name)
        if name not in self.reader.columns and name not in self.reader.lags:
            self.reader.columns[name] = lookup(self.reader.frame, name, "variable")
        return ast.parse(Expression.column(name).code, mode="eval").body

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name, reader = node.id, self.reader
        if name in self.local:
            return node
        if has(reader.frame, name) and id(node) not in self.called:
            return self._variable(name)
        value = reader.resolve(name)
        if hasattr(value, "__patsy_stateful_transform__"):
            self.expression.transforms.append((value.__patsy_stateful_transform__, {}))
            return ast.parse(f"_state({len(self.expression.transforms) - 1})", mode="eval").body
        sized = isinstance(value, Sized) and not isinstance(value, str | Mapping | Set)
        if sized and len(value) == len(reader.frame):
            if np.ndim(value) > 1:
                raise ValueError(
                    f"The formula uses the table {name!r}. Put its columns in the data and "
                    "name them, so that they stay aligned when rows are dropped."
                )
            reader.columns[name] = aligned(reader.frame, value, repr(name))
            return self._variable(name)
        if value is None:
            return ast.Constant(None)
        if name in reader.namespace:
            self.expression.scope[name] = value
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise ValueError(
                f"In {self.expression.name!r} of the formula, ^ is not a power. Write I(x**2)."
            )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func.id if isinstance(node.func, ast.Name) else ""
        if function == "lag":
            return self._lag(node)
        if function == "Q" and len(node.args) == 1:
            return self._variable(self._constant(node.args[0]))
        if function == "I" and len(node.args) == 1:
            return self.visit(node.args[0])
        return self.generic_visit(node)

    def _constant(self, node: ast.expr) -> Any:
        return (
            self.reader.resolve(node.id) if isinstance(node, ast.Name) else ast.literal_eval(node)
        )

    def _lag(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node)
        extra = [*node.args[1:], *(word.value for word in node.keywords)]
        if not node.args or len(extra) > 1 or any(word.arg != "k" for word in node.keywords):
            raise ValueError(f"Cannot read {name!r} in the formula. Write lag(x) or lag(x, k).")
        k = check_integer(f"k in {name!r}", self._constant(extra[0]), 1) if extra else 1
        source = self.reader.read(ast.unparse(node.args[0]))
        twins = (
            lag for lag in self.reader.lags.values() if (lag.source.code, lag.k) == (source.code, k)
        )
        lag = next(twins, Lag(name, source, k))
        self.reader.lags[lag.name] = lag
        return self._variable(lag.name)
