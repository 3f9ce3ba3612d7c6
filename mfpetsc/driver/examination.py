"""What is doubtful about a problem before anything is solved. Collective."""

from collections.abc import Iterator

from mfpetsc.arrays import AXES
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.space.coefficients import sampling_error
from mfpetsc.space.level import Level
from mfpetsc.space.reach import check_reach


def examine(level: Level, optimising: bool) -> Iterator[str]:
    """Raises if a final density cannot be reached."""
    yield from level.problem.doubts
    for own in () if level.setting.averaged else level.problem.populations:
        if sampling_error(own.initial, level.scope, level.grid, level.cells) > 0.03:
            yield "the grid does not resolve model.initial, so even its mass is off. Raise domain.points"
    yield from _of_kernels(level)
    yield from _of_walls(level)
    if optimising:
        yield from filter(None, map(check_reach, level.populations))
    if optimising and level.masses.min() < 1e-4 * level.mass:
        lightest = level.problem.populations[level.masses.argmin()]
        yield (
            f"the population {lightest.name} has too little of the mass for the "
            "search to feel its cost, so its control may be wrong. Give it normalize = true, and scale the terms"
        )


def readings(scope: Scope) -> Iterator[str]:
    """How each field's data was read."""
    for name, field in scope.problem.fields.items():
        if field.reading:
            label = field.label.removeprefix(f"{scope.problem.origin}: ")
            yield f"{label}: {field.reading}; integral {scope.integral(name):.6g}" + ", scaled to 1" * field.normalize


def _of_kernels(level: Level) -> Iterator[str]:
    for kernel in level.setting.kernels.values():
        for name in (AXES[axis] for axis in kernel.broken_seams()):
            yield (
                f"{kernel.term.label} jumps where the periodic axis {name} wraps round. Only r, "
                f"and {name}o - {name} in an expression, go the short way; a lone {name} or {name}o is a position"
            )
        is_of_both = "r" in kernel.term.names or len(kernel.term.names) > 1
        if level.setting.averaged and is_of_both and kernel.narrow_shares(max(level.grid.mesh.spacing))[1] > 0.2:
            yield (
                f"{kernel.term.label} has a peak that is narrower than a cell. The grid misjudges it, "
                "and so may the error bar. Raise domain.points"
            )


def _of_walls(level: Level) -> Iterator[str]:
    if (cuts := level.geometry.cuts) is None:
        return
    if cuts.is_all_free and not any("domain.walkable" in area.label for area in level.problem.solids):
        yield "domain.obstacle is solid nowhere, or too thin for the grid to see. Thicken it, or raise domain.points"
    if cuts.severed:
        yield "a passage in domain.obstacle is too narrow and winding for the grid. Raise domain.points"
    for population in level.populations:
        if (trapped := population.room.walled_off()) is not None:
            share = level.integrate(population.initial * trapped) / population.mass
            whose = population.definition.name or "the mass"
            if share > 1e-9:
                yield f"{100 * share:.3g}% of {whose} is walled off from every exit. Check domain.obstacle"
