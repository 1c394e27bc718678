"""A vector of eight doubles, and raw pointers, for use inside numba kernels.

Panels have short loops (two factors, twenty periods) that compilers do not
vectorise. The kernels therefore handle eight units at once, explicitly. LLVM
maps the type onto whatever registers the processor has.

``load`` and ``store`` count in vectors; ``shift`` and ``pointer[i]`` in numbers.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

LANES = 8

Vector = Any
Pointer = Any

_DOUBLE = ir.DoubleType()
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_FUSE = ("contract",)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ifepanel.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _VECTOR)


vector = _VectorType()


def _declare(key: Any, result: Callable[..., Any]) -> None:
    def generic(self: Any, args: Any, kwargs: Any) -> Any:
        args = [types.unliteral(arg) for arg in args]
        returned = result(*args)
        return None if returned is None else returned(*args)

    template = type("Template", (AbstractTemplate,), {"key": key, "generic": generic})
    infer_global(key, types.Function(template))


def primitive(result: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Expose ``emit(builder, *values)`` to kernels as ``emit(*values)``.

    ``result`` is the numba type returned; None means that of the first argument.
    """

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            # The code is vectorised already; unrolling its short loops only slows compiling.
            builder.function.attributes.add("optsize")
            value = emit(builder, *args)
            return context.get_dummy_value() if value is None else value

        _declare(emit, lambda *args: args[0] if result is None else result)
        lower_builtin(emit, types.VarArg(types.Any))(lower)
        return emit

    return register


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)([0] * LANES))


def _arithmetic(key: Any, instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, a) for a in args), flags=_FUSE)

    _declare(key, lambda *args: vector if vector in args else None)
    for pair in [(vector, vector), (vector, types.float64), (types.float64, vector)]:
        lower_builtin(key, *pair)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _slot(builder: Any, pointer: Any, index: Any) -> Any:
    first = builder.gep(pointer, [builder.mul(index, index.type(LANES))])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _builtin(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [value])


def _fold(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    half = LANES // 2
    while half:
        order = ir.VectorType(_INT, LANES)([lane ^ half for lane in range(LANES)])
        value = combine(value, builder.shuffle_vector(value, value, order))
        half //= 2
    return builder.extract_element(value, _INT(0))


def _select(builder: Any, relation: str, *values: Any) -> Any:
    left, right, yes, no = (_spread(builder, value) for value in values)
    return builder.select(builder.fcmp_ordered(relation, left, right), yes, no)


def _polynomial(builder: Any, coefficients: Sequence[float], x: Any) -> Any:
    def step(high: Any, power: Any, low: Any) -> Any:
        return builder.fadd(builder.fmul(high, power, flags=_FUSE), low, flags=_FUSE)

    # Estrin's scheme: a shallow tree keeps the pipeline full where Horner's would stall it.
    terms = [_VECTOR([float(c)] * LANES) for c in coefficients]
    while len(terms) > 1:
        pairs = [step(terms[i + 1], x, terms[i]) for i in range(0, len(terms) - 1, 2)]
        terms = pairs + terms[2 * len(pairs) :]
        x = builder.fmul(x, x)
    return terms[0]


def polynomial(coefficients: Sequence[float]) -> Callable[..., Any]:
    """Return a kernel function for the polynomial with these ascending coefficients."""
    return primitive(vector)(lambda builder, x: _polynomial(builder, coefficients, x))


@primitive(vector)
def splat(builder: Any, value: Any) -> Any:
    return _spread(builder, value)


@primitive(vector)
def load(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.load(_slot(builder, pointer, index), align=8)


@primitive(types.void)
def store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    builder.store(_spread(builder, value), _slot(builder, pointer, index), align=8)


@primitive(types.void)
def accumulate(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    slot = _slot(builder, pointer, index)
    builder.store(builder.fadd(builder.load(slot, align=8), value, flags=_FUSE), slot, align=8)


@primitive(None)
def shift(builder: Any, pointer: Any, count: Any) -> Any:
    return builder.gep(pointer, [count])


@primitive(types.void)
def clear(builder: Any, pointer: Any, count: Any) -> None:
    cgutils.memset(builder, pointer, builder.mul(count, count.type(8)), 0)


@primitive(types.void)
def copy(builder: Any, target: Any, source: Any, count: Any) -> None:
    cgutils.raw_memcpy(builder, target, source, count, 8)


@primitive(types.float64)
def total(builder: Any, value: Any) -> Any:
    return _fold(builder, value, builder.fadd)


@primitive(types.float64)
def product(builder: Any, value: Any) -> Any:
    return _fold(builder, value, builder.fmul)


@primitive(types.float64)
def largest(builder: Any, value: Any) -> Any:
    return _fold(builder, value, lambda a, b: _select(builder, ">", a, b, a, b))


@primitive(vector)
def maximum(builder: Any, left: Any, right: Any) -> Any:
    return _select(builder, ">", left, right, left, right)


@primitive(vector)
def minimum(builder: Any, left: Any, right: Any) -> Any:
    return _select(builder, "<", left, right, left, right)


@primitive(vector)
def if_less(builder: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    return _select(builder, "<", left, right, yes, no)


@primitive(vector)
def if_seen(builder: Any, outcome: Any, yes: Any, no: Any) -> Any:
    """Choose ``no`` where the outcome is NaN, which marks an unobserved cell."""
    return _select(builder, "==", outcome, outcome, yes, no)


@primitive(vector)
def absolute(builder: Any, value: Any) -> Any:
    return _builtin(builder, "fabs", value)


@primitive(vector)
def sqrt(builder: Any, value: Any) -> Any:
    return _builtin(builder, "sqrt", value)


@primitive(vector)
def exp(builder: Any, x: Any) -> Any:
    """Exponential to full precision, saturating at exp(-600) and exp(700)."""

    def constant(value: float) -> Any:
        return _VECTOR([value] * LANES)

    x = _select(builder, "<", x, constant(-600.0), constant(-600.0), x)
    x = _select(builder, ">", x, constant(700.0), constant(700.0), x)
    # Adding 1.5 * 2**52 rounds to an integer and leaves it in the low bits.
    magic = constant(1.5 * 2**52)
    rounded = builder.fadd(builder.fmul(x, constant(1 / math.log(2))), magic)
    power = builder.fsub(rounded, magic)
    for part in (6.93147180369123816490e-01, 1.90821492927058770002e-10):  # log(2), in two
        x = builder.fsub(x, builder.fmul(power, constant(part), flags=_FUSE), flags=_FUSE)
    series = _polynomial(builder, [1 / math.factorial(k) for k in range(13)], x)
    exponent = builder.shl(builder.bitcast(rounded, _BITS), _BITS([52] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(series, _BITS), exponent), _VECTOR)


def _call(builder: Any, returned: Any, address: Any, args: Any) -> Any:
    kind = ir.FunctionType(returned, [arg.type for arg in args])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), args)


@primitive(types.float64)
def call_c(builder: Any, address: Any, *args: Any) -> Any:
    """Call the C function at an address; it returns a double."""
    return _call(builder, _DOUBLE, address, args)


@primitive(types.int32)
def call_fortran(builder: Any, address: Any, *args: Any) -> Any:
    """Call a BLAS or LAPACK routine, and return its last argument (LAPACK's ``info``).

    Scalars go by reference, and integers as 32 bits; an option letter is its code.
    """
    passed = []
    for arg in args:
        if isinstance(arg.type, ir.IntType):
            arg = builder.trunc(arg, _INT)
        scalar = arg.type in (_INT, _DOUBLE)
        passed.append(cgutils.alloca_once_value(builder, arg) if scalar else arg)
    _call(builder, ir.VoidType(), address, passed)
    return builder.load(passed[-1])
