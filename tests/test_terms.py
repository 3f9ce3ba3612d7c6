"""Each term of the model carries back the derivative of its own share."""

from functools import partial

import numpy as np
import pytest
from support import code_of_the_architecture, everything, session

from mfpetsc.equations.quadratic import Quadratic
from mfpetsc.equations.waves import smooth_control
from mfpetsc.model.births import Decay, Inflow
from mfpetsc.model.exits import Exits
from mfpetsc.model.figures import Linear, final_distance, mass
from mfpetsc.model.functional import Functional
from mfpetsc.model.model import TERMS
from mfpetsc.model.selectivity import Selectivity
from mfpetsc.model.term import ModelTerm
from mfpetsc.studies.taylor import examine


class Spreading(ModelTerm):
    """Without some diffusion the flux is the upwind one, which has a kink."""

    def add(self, frozen, coefficients):
        coefficients.diffusion += 0.03


class CrowdedNoise(ModelTerm):
    reads_density = True

    def add(self, frozen, coefficients):
        coefficients.diffusion += 0.02 * frozen.density**2

    def pull_back(self, frozen, sensitivity, derivative):
        derivative.masses += 0.04 * frozen.density * sensitivity.diffusion.sum(axis=0) * self.cells.per_free_volume


class CrowdedCost(ModelTerm):
    reads_density = True

    def add(self, frozen, coefficients):
        coefficients.cost += frozen.density

    def pull_back(self, frozen, sensitivity, derivative):
        derivative.masses += sensitivity.cost * self.cells.per_free_volume


def model_of(terms, dimension):
    """A model of these terms alone, in a closed box unless one of them lets mass out."""
    scheme = partial(Quadratic, terms=[Spreading, *dict.fromkeys([Selectivity, *terms])])
    keys = {} if Exits in terms else {"exits": []}
    keys |= {"model.source": "exp(-x^2) / (1 + rho)"} if Inflow in terms else {}
    keys |= {"model.decay": "rho - x * t"} if Decay in terms else {}
    return session(everything(dimension), keys, scheme=scheme)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize(
    "term", [*TERMS, CrowdedNoise, CrowdedCost, code_of_the_architecture()["Aversion"]], ids=lambda term: term.__name__
)
def test_term_changes_the_cost_and_its_taylor_remainder_is_of_second_order(term, dimension):
    with model_of([term], dimension) as opened, model_of([], dimension) as without:
        test = examine(opened.problem.method, opened.finest)
        costs = [scheme.forward(smooth_control(scheme, 0)).cost for scheme in (opened.finest, without.finest)]
    assert term is Selectivity or costs[0] != pytest.approx(costs[1], rel=1e-5)
    assert test.error < 1e-6
    assert float(test.rows[2][2]) == pytest.approx(2, abs=0.1)


def test_cost_constraint_and_figure_are_integrals_with_their_first_variations():
    tables = {
        "domain": {"bounds": [0, 1], "points": 401},
        "time": {"horizon": 1, "steps": 2},
        "integrals": {"mean": "xo"},
        "model": {"sigma": 1, "initial": "2 * x", "final": "1"},
        "cost": {"terminal": "2 * rho * (rho + mean)", "gamma": 1},
    }
    with session(tables) as opened:
        scheme, (x,) = opened.finest, opened.finest.grid.positions
        at = 1.0, scheme.level.initial
        assert scheme.system.terminal(*at) == pytest.approx(4 / 3 + 2 / 3, rel=1e-5)
        assert scheme.system.terminal.first_variation(*at)[0] == pytest.approx(4 * x + 2 / 3 + x, rel=1e-5)
        assert scheme.system.terminal.per_agent(1.0, scheme.couplings(at[1]))[0] == pytest.approx(
            2 * x + 2 / 3, rel=1e-5
        )
        assert Functional(scheme.couplings, [[Linear(x, 1.0)]])(*at) == pytest.approx(2 / 3 - 1 / 2, rel=1e-4)
        assert mass(scheme.couplings)(*at) == pytest.approx(1)
        assert final_distance(scheme.couplings)(*at) == pytest.approx(1 / 2)
        assert np.array_equal(final_distance(scheme.couplings).first_variation(*at)[0, [0, -1]].round(9), [-1, 1])
