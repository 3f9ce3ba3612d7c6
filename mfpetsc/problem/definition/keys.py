"""Every key of a problem file. The checks allow these alone, and the manual's reference is made from them."""

from typing import NamedTuple


class Key(NamedTuple):
    """`uses` is what its expressions may hold. Without a `default` it is required."""

    name: str
    meaning: str
    default: str | None = None
    uses: str = ""


_PLACE, _ANY, _NUMBERS = "position", "`t`, position, coupling", "`t`, states, prices, signals, integrals in `xo`"
_DOOR = (
    Key("where", "a part of the box's sides. Give this, `region` or `color`", "none", _PLACE),
    Key("region", "an area whose rim it is: an expression or polygons", "none", _PLACE),
    Key("color", "that of a door which is painted in the picture of `domain.obstacle`", "none"),
    Key("populations", "the names of those that it serves", "all"),
    Key("name", "for figures and messages", "none"),
)
SECTIONS = {
    "domain": "the box, its grid and its floor",
    "time": "the horizon and its steps",
    "parameters": "named numbers, which may use each other and stand in any expression",
    "fields": "named functions of position, from expressions or from data",
    "integrals": "named integrals of the density: each a kernel, or a table",
    "model": "how agents move, come and go",
    "cost": "what they pay",
    "control": "what they choose",
    "exits": "where mass leaves",
    "entrances": "where mass comes in",
    "states": "named numbers that obey their own equations",
    "prices": "named numbers that clear a market",
    "outputs": "named terms of `t`, position, densities, controls and integrals of densities, "
    "each integrated over the domain at every time",
    "populations": "named populations, each with its own `model`, `cost` and `control` in place of the top-level ones",
    "solver": "how closely it is solved",
}
TABLES: dict[str, tuple[Key, ...]] = {
    "domain": (
        Key("bounds", "one `[lower, upper]` per axis: x, y, z", "those of the polygons of `walkable`"),
        Key("points", "per axis, at least 3; a periodic axis leaves out its upper end"),
        Key("periodic", "per axis", "`false`"),
        Key("obstacle", "true where solid; or a table with a `file`", "none", _PLACE),
        Key("walkable", "true on the free floor; or a table with a `file` of polygons", "all", _PLACE),
    ),
    "domain.obstacle": (
        Key("file", "a picture, or polygons"),
        Key("select", "of polygons, the properties of those that count. Also for `walkable` and a `region`", "all"),
        Key("threshold", "the brightness below which a picture is solid", "`0.5`"),
        Key("stretch", "a picture's pixels are not meant to be square", "`false`"),
    ),
    "time": (
        Key("horizon", "T", "required, unless `nodes` gives it"),
        Key("steps", "their count"),
        Key("grading", "tₖ = T (k / steps)^grading", "`1`"),
        Key("nodes", "the times from 0 to T, in place of `steps` and `grading`", "none"),
        Key("stationary", "the state at rest is sought, and none of the keys above is given", "`false`"),
        Key("discount", "every cost at t is multiplied by exp(−discount·t)", "`0`"),
    ),
    "fields.NAME": (
        Key("value", "an expression. Give this, `file` or `points`", "none", _PLACE),
        Key("file", "a table, a matrix, a picture, polygons, or a result's folder", "none"),
        Key("points", "people's positions, as a file or a list", "none"),
        Key("normalize", "scale it to integral 1 outside obstacles", "`false`"),
        Key("layout", 'of a matrix: `"array"` or `"image"`', "by the file"),
        Key("endpoint", "on a periodic axis, an array includes the upper end", "`false`"),
        Key("axes", "what an array's indices run along", '`"zyx"`'),
        Key("variable", "which array of a file, or which field of a result", "the only one of a file"),
        Key("unit", "of the coordinates in the file, for a domain in metres", "by its header"),
        Key("select", "the rows or the polygons with these values", "all"),
        Key("width", "with `points`, the standard deviation of each person's bump"),
        Key("weight", "the column with each row's number of people, or one number", "`1`"),
        Key("columns", "their names, if there is no header", "by the header"),
    ),
    "integrals.NAME": (
        Key("kernel", "k in ∫ k(x, x′) ρ(x′) dx′", None, "as `model.interaction`"),
        Key("of", "the population whose density it takes", "that which uses it"),
    ),
    "model": (
        Key("sigma", "σ, in Itô's sense, for all axes or one per axis; it may vanish", None, _ANY),
        Key("interaction", "p; a positive one attracts", "`0`", "position, `xo`, `yo`, `zo`, `r`, controls, states"),
        Key("drift", "b, one expression per axis", "`0`", _ANY),
        Key("selectivity", "s, for all axes or one per axis", "`1`", _ANY),
        Key("initial", "ρ at t = 0, or a table like a field's. At rest it is the first guess", None, _PLACE),
        Key("normalize", "scale it to mass 1", "`false`"),
        Key("final", "what ρ must be at T, likewise. It is scaled to the mass", "none", _PLACE),
        Key("source", "the density that is born per unit of time", "`0`", _ANY),
        Key("decay", "the rate of death; a negative one is growth", "`0`", _ANY),
        Key("switch", "by other population, the rate of changing to it", "none", _ANY),
    ),
    "cost": (
        Key("running", "e, per unit of volume. J counts half of it", "`0`", _ANY),
        Key("terminal", "c, likewise", "`0`", _ANY),
        Key("gamma", "γ > 0, or 0 if u is bounded. `simulate` needs none, and named controls have none"),
        Key("game", "each agent minimises its own cost. It stays at the top level", "`false`"),
    ),
    "control": (
        Key("names", "named controls, in place of u, `selectivity` and `gamma`", "u"),
        Key("bounds", "`[lower, upper]` for all controls, or one pair for each; `inf` is allowed", "none"),
        Key("limit", "on their Euclidean norm", "none"),
        Key("depends_on", '`"position"`, `"t"` or `"nothing"`, for all or one for each', '`"position"`'),
        Key("keep_inside", "no control may point the velocity out of the box", "`false`"),
        Key("initial", "where the search starts, one expression per control", "`0`", "`t`, position"),
    ),
    "exits": (
        Key("beta", "β ≥ 0; `inf` absorbs", None, _ANY),
        Key("capacity", "the most that leaves per unit of time and of rim, of all populations", "none", _ANY),
        Key("cost", "per unit of mass that leaves. J counts half of it", "`0`", "`t`, position"),
        *_DOOR,
    ),
    "entrances": (Key("flux", "per unit of time and of rim", None, _ANY), *_DOOR),
    "states.NAME": (Key("rate", "its derivative in time", None, _NUMBERS), Key("initial", "its value at t = 0", "`0`")),
    "prices.NAME": (
        Key("clears", "what it must make zero at all times", None, _NUMBERS),
        Key("initial", "where the search starts", "`0`", "`t`"),
    ),
    "solver": (
        Key("method", '`"conservative"` or `"paper"`', '`"conservative"`'),
        Key(
            "tolerance",
            "the distance of J from its minimum on this grid, as a share of the effort; `accuracy` may loosen it",
            "`1e-4`",
        ),
        Key("max_iterations", "over all levels and resumptions", "`500`"),
        Key("accuracy", "refine until `cost_error` is within this share of J; or a table of any figures", "none"),
        Key("levels", "the most grids from coarse to fine; 1 gives no error bar", '`"auto"`'),
        Key("distribute", '`"all"` spreads even a small grid over every rank', '`"auto"`'),
        Key("exponential", '`"krylov"`, `"shift-invert"` or `"dense"`, for up to 2000 points', '`"auto"`'),
        Key("paper", "the table below", "none"),
    ),
    "solver.paper": (
        Key("first_step", "the paper method's first step λ", "`0.01`"),
        Key("step_range", "the range of its later steps", "`[0.01, 1]`"),
        Key("tolerance", "on the change of J; 0 runs to `max_iterations`", "`2e-3`"),
        Key("grading", "its `time.grading`, unless that is given by `--set`", "`time.grading`"),
    ),
}


def keys_of(table: str) -> list[str]:
    return [key.name for key in TABLES[table]]
