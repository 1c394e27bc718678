"""Turn a formula's code into expressions, and collect the columns and lags that they need."""

from __future__ import annotations

import ast
import builtins
import copy
from collections.abc import Mapping, Set, Sized
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._input.data.columns import as_stored, column_of, has, row_values
from ifepanel._input.formula.expressions import PATSY, Expression, Lag, is_constant
from ifepanel._messages import listed
from ifepanel._options import check_integer


class Reader:
    """Translates formula code into expressions, and records the columns and lags that they use."""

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

    def defines(self, function: str) -> bool:
        """Say whether the user defines a function of this name, which then takes precedence."""
        return function in self.namespace and callable(self.namespace[function])

    def resolve(self, name: str) -> Any:
        if name in self.namespace:
            return self.namespace[name]
        if name in PATSY or hasattr(builtins, name):
            return PATSY.get(name) or getattr(builtins, name)
        raise ValueError(
            f"The formula uses {name!r}, which is neither a column of the data nor defined where "
            f"the model is built. The columns are {listed(self.frame.columns, 12)}."
        )


def _is_column(value: Any, n: int) -> bool:
    if not isinstance(value, Sized) or isinstance(value, str | Mapping | Set):
        return False
    return len(value) == n and np.ndim(value) == 1  # type: ignore[arg-type]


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
            self.reader.columns[name] = as_stored(column_of(self.reader.frame, name, "variable"))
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
        if _is_column(value, len(reader.frame)):
            reader.columns[name] = as_stored(row_values(reader.frame, value, repr(name)))
            return self._variable(name)
        if value is None:
            return ast.Constant(None)
        if name in reader.namespace:
            self.expression.scope[name] = copy.deepcopy(value) if is_constant(value) else value
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise ValueError(
                f"In {self.expression.name!r} of the formula, ^ is not a power. Write I(x**2)."
            )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func.id if isinstance(node.func, ast.Name) else ""
        if function == "lag" or (function == "lead" and not self.reader.defines("lead")):
            return self._lag(node, function)
        if function == "offset" and not self.reader.defines("offset"):
            raise ValueError(
                f"Cannot read {self.expression.name!r} in the formula. An offset must be a "
                "separate term with one argument, as in y ~ x + offset(np.log(size))."
            )
        if function == "Q" and len(node.args) == 1:
            return self._variable(self._constant(node.args[0]))
        if function == "I" and len(node.args) == 1:
            return self.visit(node.args[0])
        return self.generic_visit(node)

    def _constant(self, node: ast.expr) -> Any:
        """Evaluate an argument that does not depend on the data, such as the order of a lag."""
        names = {n.id: self.reader.resolve(n.id) for n in ast.walk(node) if isinstance(n, ast.Name)}
        try:
            return eval(ast.unparse(node), names)
        except Exception as error:
            raise ValueError(
                f"Cannot evaluate {ast.unparse(node)!r} in {self.expression.name!r}: {error}"
            ) from None

    def _lag(self, node: ast.Call, function: str) -> ast.expr:
        name = ast.unparse(node)
        order_arguments = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        if (
            not node.args
            or len(order_arguments) > 1
            or any(keyword.arg != "k" for keyword in node.keywords)
        ):
            raise ValueError(
                f"Cannot read {name!r} in the formula. Write {function}(x) or {function}(x, k)."
            )
        k = (
            check_integer(f"k in {name!r}", self._constant(order_arguments[0]), 1)
            if order_arguments
            else 1
        )
        k = min(k, 2**40) * (1 if function == "lag" else -1)
        source = self.reader.read(ast.unparse(node.args[0]))
        equivalent = (
            lag for lag in self.reader.lags.values() if (lag.source.code, lag.k) == (source.code, k)
        )
        lag = next(equivalent, Lag(name, source, k))
        self.reader.lags[lag.name] = lag
        return self._variable(lag.name)
