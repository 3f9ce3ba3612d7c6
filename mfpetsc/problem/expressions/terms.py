"""A term of the model: a number, an expression or a NumPy callable, with the key that it came from."""

import inspect
import math
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.errors import ComputationError, InputError
from mfpetsc.problem.expressions.calculus import fold, names_in
from mfpetsc.problem.expressions.parser import Node, constant, parse, unknown_name


@dataclass(frozen=True, eq=False)
class Term:
    """`label` names the file, the key and the value, for messages."""

    label: str
    node: Node

    @cached_property
    def names(self) -> frozenset[str]:
        return names_in(self.node)

    @property
    def is_zero(self) -> bool:
        return self.node.operation == "constant" and self.node.value == 0


def make_term(label: str, source: object, variables: Collection[str], parameters: Mapping[str, float]) -> Term:
    """Build a term that may use `variables`, with the values of `parameters` put in."""
    names = {*variables, *parameters}
    if callable(source):
        node = _call(label, source, names)
    elif isinstance(source, str):
        node = parse(source, names)
    elif isinstance(source, numbers.Real) and not isinstance(source, bool):
        try:
            node = constant(float(source))
        except OverflowError:
            raise InputError("the number is too large") from None
    else:
        raise InputError("expected a number, or an expression in quotes")
    with np.errstate(all="ignore"):
        return Term(label, fold(node, parameters))


def _call(label: str, function: Callable[..., object], names: Collection[str]) -> Node:
    """A callable asks for variables by the names of its arguments."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError("its arguments have no names. Wrap it, as in lambda x: np.sin(x)") from None
    wanted = []
    for argument in arguments:
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD, argument.POSITIONAL_ONLY):
            raise InputError("each argument must have a name, as in lambda t, x: ...")
        if argument.name in names:
            wanted.append(argument.name)
        elif argument.default is argument.empty:
            raise unknown_name(argument.name, names)

    def called(values: Sequence[Values], shape: tuple[int, ...]) -> Array:
        return np.broadcast_to(np.asarray(function(**dict(zip(wanted, values, strict=True))), float), shape)

    def guarded(*values: Values) -> Array:
        # Read-only views of one shape: the callable cannot change the solver's state.
        shape = np.broadcast_shapes(*map(np.shape, values))
        given = [np.broadcast_to(value, shape) if np.ndim(value) else value for value in values]
        try:
            return called(given, shape)
        except Exception as error:
            with suppress(Exception):  # One that is written for a line of points may count on a single axis.
                if len(shape) > 1:
                    flat = [np.broadcast_to(np.ravel(v), math.prod(shape)) if np.ndim(v) else v for v in given]
                    return called(flat, (math.prod(shape),)).reshape(shape)
            raise ComputationError(f"{label} raised {type(error).__name__}: {error}") from error

    return Node("call", tuple(Node("name", value=name) for name in wanted), guarded)
