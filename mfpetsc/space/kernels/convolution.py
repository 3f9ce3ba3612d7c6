"""Kernels f(x) k(x′ − x) g(x′), by FFT."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from mfpetsc.arrays import AXES, Array, Values
from mfpetsc.problem.expressions import algebra
from mfpetsc.problem.expressions.calculus import may_jump, names_in
from mfpetsc.problem.expressions.parser import Node, constant
from mfpetsc.problem.expressions.structure import renamed
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.grid import Grid
from mfpetsc.space.kernels.base import Interaction, Placement
from mfpetsc.space.kernels.fft import PaddedTransform, line_indices, smooth_size
from mfpetsc.space.kernels.kernel import Kernel

OTHERS = {f"{axis}o" for axis in AXES}


@dataclass(frozen=True)
class Factors:
    """f, k and g."""

    before: Term
    core: Kernel
    after: Term

    def outer(self, grid: Grid, placement: Placement) -> tuple[list[Values], Values]:
        """f at the targets of each component, and g at the points; flat."""
        before = [self._sampled(self.before, placement.targets(grid, axis)) for axis in self.core.components]
        return before, self._sampled(self.after, grid.flat(grid.positions))

    def _sampled(self, factor: Term, positions: list[Array]) -> Values:
        if not factor.names:
            return 1.0
        return self.core.of_part(factor.node).weight(positions, [np.full(1, h) for h in self.core.mesh.spacing])


def factors_of(kernel: Kernel) -> Factors | None:
    """None unless what remains of the kernel without f and g is unchanged by translation."""
    return kernel.finding("convolution", lambda: _factor(kernel))


def _factor(kernel: Kernel) -> Factors | None:
    groups: tuple[list[Node], ...] = ([], [], [])
    for part in algebra.factors_of(kernel.term.node):
        names = names_in(part)
        of_target = names and not names & (OTHERS | {"r"})
        of_source = names and names <= OTHERS and not may_jump(part)
        groups[0 if of_target else 2 if of_source else 1].append(part)
    before, middle, after = (Term(kernel.term.label, Node("*", (constant(1.0), *group))) for group in groups)
    core = kernel.of_part(middle.node)
    _, displacement, weight = core.probes
    invariant = np.allclose(core.weight(None, displacement), weight, rtol=1e-8, atol=1e-12 * core.scale)
    return Factors(before, core, as_own(after)) if invariant else None


def as_own(term: Term) -> Term:
    """g(xo, yo, zo) as a term of x, y, z."""
    return Term(term.label, renamed(term.node, {name: name[0] for name in OTHERS}))


def _reach(core: Kernel, grid: Grid) -> Array:
    """Per axis, the cells beyond which k is negligible. Each rank scans the offsets that it numbers."""
    reach = np.zeros(grid.mesh.dimension)
    with grid.team.locally():
        for signs in product((1, -1), repeat=grid.mesh.dimension):
            offsets = [s * index * h for s, index, h in zip(signs, grid.indices, grid.mesh.spacing, strict=True)]
            coupling = np.abs(core.weight(None, offsets)) * max(grid.mesh.lengths) ** core.pulls > 1e-15 * core.scale
            reach = np.maximum(reach, [(index * coupling).max() for index in grid.indices])
    return grid.team.max(reach).astype(int) + 2


class _Convolution(Interaction):
    form = "convolution"

    def __init__(self, factors: Factors, grid: Grid, placement: Placement) -> None:
        super().__init__()
        mesh, team, core, self._shape = grid.mesh, grid.team, factors.core, grid.shape
        reach = [min(int(cells), n - 1) for cells, n in zip(_reach(core, grid), mesh.points, strict=True)]
        padded = [n if mesh.periodic[a] else smooth_size(n + reach[a]) for a, n in enumerate(mesh.points)]
        self._transform = self.own(PaddedTransform(mesh.points, padded, team, grid.number, grid.size))
        # Entry i − j of the circulant holds K for target i and source j.
        lags = line_indices(padded, 0, team)
        lags = [np.where(2 * lag > size, lag - size, lag) for lag, size in zip(lags, padded, strict=True)]
        used = np.array(True)
        for axis in grid.axes:
            used = used & (mesh.periodic[axis] | (np.abs(lags[axis]) <= reach[axis]))
        self._spectra: list[Array] = []
        self._before: list[Values] = []
        self._after: Values = 1.0
        with self.building(), PaddedTransform(padded, padded, team) as whole:
            with team.locally():
                self._before, self._after = factors.outer(grid, placement)
            for axis in core.components:
                circulant = np.zeros(used.shape)
                with team.locally():
                    steps = [-(lags[a] + placement.offset * (a == axis)) * mesh.spacing[a] for a in grid.axes]
                    steps = [np.broadcast_to(step, used.shape)[used] for step in steps]
                    circulant[used] = core.entries(axis, None, steps, mesh.spacing if placement.averaged else None)
                team.check()
                self._spectra.append(whole.forward(circulant))

    def apply(self, masses: Array) -> list[Array]:
        spectrum = self._transform.forward(masses.ravel() * self._after)
        return [
            (self._transform.backward(spectrum * kernel) * before).reshape(self._shape)
            for kernel, before in zip(self._spectra, self._before, strict=True)
        ]

    def transposed(self, fields: Array) -> Array:
        spectrum = np.zeros(1)
        for field, kernel, before in zip(fields, self._spectra, self._before, strict=True):
            spectrum = spectrum + self._transform.forward(field.ravel() * before) * kernel.conj()
        return (self._transform.backward(spectrum) * self._after).reshape(self._shape)


def convolution(kernel: Kernel, grid: Grid, placement: Placement) -> Interaction | None:
    factors = factors_of(kernel)
    return _Convolution(factors, grid, placement) if factors else None
