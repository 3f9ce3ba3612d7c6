"""What a population's controls a do in a cell, as programs of them: push u(a), diffusion D(a) and costs.

Every part of these trees that is free of a becomes an *atom*. It is a coefficient like any other, worked out once for
a step, so that trying many controls is cheap.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations, product

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.errors import InputError
from mfpetsc.model.term import Frozen
from mfpetsc.problem.definition.schema import POSITION
from mfpetsc.problem.expressions.algebra import ZERO, minus, named, plus, substituted, times
from mfpetsc.problem.expressions.calculus import degree, fold, names_in, walk
from mfpetsc.problem.expressions.parser import Node, constant
from mfpetsc.problem.expressions.structure import difference, relations
from mfpetsc.problem.expressions.symbolic import Program, derivative
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.coefficients import Coefficient
from mfpetsc.space.level import DiscretePopulation

PER_MASS = "volume per mass"
"""The variable that turns the outlay into a cost per unit of mass."""
VALUE, _DISCOUNT = "value function", "discount factor"
"""The variables for ψ, which dying agents lose, and for exp(−rt)."""
_EMPTY, _NOTHING = 1e-300, 1e-30
"""A density that stands for none, and the size below which a cost vanishes there."""
_THIN = 1e-6
"""The share of the typical density at which a cost per unit of mass stands for its limit."""
_HALF = constant(0.5)


class ControlTerms:
    """The `parts` are the pushes and the diffusions by axis, the cost per unit of mass, and the outlay per volume.

    `weights` are those of the integrals through which a cell's control acts on the others. `hazard` is what the
    controls add to the decay. Building is collective.
    """

    def __init__(self, population: DiscretePopulation) -> None:
        own, problem = population.definition, population.level.problem
        self._population, self.names = population, own.controls.names
        self._in_cells = {control.name for control in own.controls if control.depends_on == POSITION}
        self._known: dict[Node, str] = {}
        self.atoms: dict[str, Coefficient] = {}
        squares = (times(constant(own.gamma or 0.0), named(name), named(name)) for name in self.names)
        per_mass, outlay = self._shared_out(own.outlay)
        noises = [times(_HALF, s.node, s.node) if s.names.intersection(self.names) else ZERO for s in own.sigma]
        costs = times(_HALF, plus(own.effort.node, per_mass, *squares)), times(_HALF, outlay)
        trees = [*(term.node for term in own.push), *noises, *costs]
        self.labels = [term.label for term in (*own.push, *own.sigma, own.effort, own.outlay)]
        self.parts = [
            self._atomised(self._floored(tree), label, set(self.names))
            for tree, label in zip(trees, self.labels, strict=True)
        ]
        if population.level.discount(problem.horizon) < 1:
            self.parts[-2:] = [times(named(_DISCOUNT), tree) for tree in self.parts[-2:]]
        self.hazard = self._atomised(self._floored(own.exchange.hazard.node), own.exchange.hazard.label, {*self.names})
        self.is_confined = own.controls.keep_inside
        self.coupled = [name for name, atom in self.atoms.items() if atom.reads_density]
        self.weights = [weight for weight in problem.weights_of(own) if weight.names & self._in_cells]
        self.charges = [f"charge {number}" for number in range(len(self.weights))]
        charged = (
            times(named(charge), self._atomised(weight.node, weight.label, self._in_cells))
            for charge, weight in zip(self.charges, self.weights, strict=True)
        )
        others = times(named(PER_MASS), self.parts[-1]), minus(times(named(VALUE), self.hazard)), *charged
        self.outputs = [*self.parts[:-2], plus(self.parts[-2], *others)]
        """As H has them: with a single cost."""
        self.variables = [*self.atoms, *self.charges]
        self.variables += [name for name in (PER_MASS, VALUE, _DISCOUNT) if self.uses(self.outputs, [name])]
        self.needs_time = any("t" in names_in(tree) for tree in self.outputs)
        self.of_parts, self.of_outputs = Program(self.parts), Program(self.outputs)
        self.of_hazard = Program([self.hazard])
        self.kinks = list(dict.fromkeys(kink for tree in self.outputs for kink in self._kinks(tree)))
        self.of_kinks = Program([place for _, place in self.kinks])

    def _shared_out(self, term: Term) -> tuple[Node, Node]:
        """(e − e₀)/ρ and e₀, which is e where there is no mass."""
        population, problem = self._population, self._population.level.problem
        empty = fold(substituted(term.node, {"rho": constant(_EMPTY)}), {})
        if term.is_zero or not population.team.max(float(self._occurs(Term(term.label, empty)))):
            empty = ZERO
        elif problem.game:
            raise InputError(
                f"{term.label}: in a game an agent pays this divided by rho, which has no limit at rho = 0. "
                "Write it as rho times what one agent pays, "
                f"as in {population.definition.controls.each[0].label}^2 * rho"
            )
        if "rho" not in term.names:
            return ZERO, empty
        thin = Node("max", (named("rho"), constant(_THIN * population.typical_density)))
        return times(plus(substituted(term.node, {"rho": thin}), minus(empty)), Node("reciprocal", (thin,))), empty

    def _occurs(self, term: Term) -> bool:
        level, controls = self._population.level, self._population.definition.controls
        with level.team.locally():
            for share in (0.13, 0.57, 0.91):
                values = {own.name: own.within(share) for own in controls} | {"t": share * level.times[-1]}
                sample = level.scope.sample(term, level.grid.positions, rho=share, **values)
                if not (np.abs(sample[level.cells.free]) < _NOTHING).all():
                    return True
        return False

    def _floored(self, tree: Node) -> Node:
        """A frozen density can be negative, which only a polynomial bears."""
        sources, floor = self._population.level.problem.couplings, constant(self._population.floor)
        densities = [name for name in names_in(tree) & sources.keys() if sources[name].is_density]
        fragile = [name for name in densities if degree(tree, {name: 1}) == np.inf]
        return substituted(tree, {name: Node("max", (named(name), floor)) for name in fragile})

    def _atomised(self, node: Node, label: str, controls: set[str]) -> Node:
        if not (names := names_in(node)):
            return fold(node, {})
        if names.isdisjoint(controls):
            if node not in self._known:
                self._known[node] = name = f"atom {len(self._known)}"
                self.atoms[name] = self._population.at_points(Term(label, node))
            return named(self._known[node])
        operands = list(node.operands)
        if node.operation in ("+", "*") and len(free := [p for p in operands if names_in(p).isdisjoint(controls)]) > 1:
            operands = [Node(node.operation, tuple(free)), *(part for part in operands if part not in free)]
        is_called = node.operation == "call"  # A callable may count on t being one number.
        parts = (p if is_called and p == named("t") else self._atomised(p, label, controls) for p in operands)
        return node._replace(operands=tuple(parts))

    def _kinks(self, tree: Node) -> Iterator[tuple[int, Node]]:
        """A control, and a value at which the tree may not be smooth in it. If that cannot be solved for, it is 0."""
        for inner in (*map(difference, relations(tree)), *(part for node in walk(tree) for part in _singular(node))):
            used = [name for name in self.names if name in names_in(inner)]
            for name in used:
                place = ZERO
                if len(used) == 1 and degree(inner, {name: 1}) == 1:
                    slope, value = (substituted(part, {name: ZERO}) for part in (derivative(inner, name), inner))
                    place = times(minus(fold(value, {})), Node("reciprocal", (fold(slope, {}),)))
                yield self.names.index(name), place

    def values(self, frozen: Frozen) -> dict[str, Values]:
        """Of the atoms, t and the discount. Collective."""
        values = {name: atom(frozen.time, frozen.coupling.seen_by(atom)) for name, atom in self.atoms.items()}
        return values | {"t": frozen.time, _DISCOUNT: self._population.level.discount(frozen.start, frozen.length)}

    def uses(self, trees: Sequence[Node], names: Sequence[str] | set[str]) -> bool:
        return any(not names_in(tree).isdisjoint(names) for tree in trees)

    @cached_property
    def jets(self) -> tuple[list[tuple[int, ...]], Program]:
        """The outputs, and those of their first two derivatives that are not zero. A key is (output, *controls)."""
        trees: dict[tuple[int, ...], Node] = {(output,): tree for output, tree in enumerate(self.outputs)}
        for (output, tree), (row, name) in product(enumerate(self.outputs), enumerate(self.names)):
            trees[output, row] = slope = derivative(tree, name)
            trees |= {(output, row, column): derivative(slope, self.names[column]) for column in range(row + 1)}
        trees = {key: tree for key, tree in trees.items() if tree != ZERO or len(key) == 1}
        return list(trees), Program(list(trees.values()))

    @cached_property
    def of_pushes(self) -> Program:
        """Each push, followed by its gradient."""
        pushes = self.parts[: len(self.parts) // 2 - 1]
        return Program([tree for push in pushes for tree in (push, *(derivative(push, name) for name in self.names))])

    @cached_property
    def by_atoms(self) -> tuple[list[tuple[int, str]], Program]:
        """The same for the parts and then the hazard, in the atoms that depend on the coupling."""
        parts = enumerate([*self.parts, self.hazard])
        trees = {(part, name): derivative(tree, name) for part, tree in parts for name in self.coupled}
        trees = {key: tree for key, tree in trees.items() if tree != ZERO}
        return list(trees), Program(list(trees.values()))


def _singular(node: Node) -> Sequence[Node]:
    """The trees at whose zeros an operation may not be smooth."""
    operation, operands = node.operation, node.operands
    if operation in ("min", "max"):
        return [plus(one, minus(other)) for one, other in combinations(operands, 2)]
    if operation == "^":
        return () if operands[1].operation == "constant" and operands[1].value % 1 == 0 else operands[:1]
    return operands if operation in ("abs", "sqrt", "hypot", "call") else ()
