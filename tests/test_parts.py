"""Each part of the model carries back the derivative of its own share."""

import re
from functools import partial

import pytest
from mfpetsc.equations.reduced import Precision, ReducedCost
from mfpetsc.model.part import Part
from mfpetsc.model.steering import Steering
from support import ROOT, everything, session

from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.waves import smooth_control
from mfpetsc.model.exits import Exits
from mfpetsc.model.model import PARTS
from mfpetsc.studies.taylor import examine


class Spreading(Part):
    """Without some diffusion the flux is the upwind one, which has a kink."""

    def add(self, frozen, motion):
        motion.diffusion = [diffusion + 0.03 for diffusion in motion.diffusion]


def part_of_the_manual():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)[1], names)
    return names["Aversion"]


def model_of(parts, dimension):
    """A model of these parts alone, in a closed box unless one of them lets mass out."""
    scheme = partial(Conservative, parts=[Spreading, *dict.fromkeys([Steering, *parts])])
    return session(everything(dimension), {} if Exits in parts else {"exits": []}, scheme=scheme)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("part", [*PARTS, part_of_the_manual()], ids=lambda part: part.__name__)
def test_part_changes_the_cost_and_its_taylor_remainder_is_of_second_order(part, dimension):
    with model_of([part], dimension) as opened, model_of([], dimension) as without:
        test = examine(opened.finest, ReducedCost(opened.finest, Precision(1e-11, 1e-11)))
        costs = [scheme.forward(smooth_control(scheme, 0)).cost for scheme in (opened.finest, without.finest)]
    assert part is Steering or costs[0] != pytest.approx(costs[1], rel=1e-4)
    assert test.error < 1e-6
    assert float(test.rows[2][2]) == pytest.approx(2, abs=0.1)
