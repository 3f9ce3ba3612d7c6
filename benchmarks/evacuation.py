"""Evacuations beside a guideline, measured crowds and a microscopic simulator.

python benchmarks/evacuation.py rimea
python benchmarks/evacuation.py measured 040_c_56_h-.txt 030_c_56_h0.txt AO_300.txt
python benchmarks/evacuation.py jupedsim

docs/evacuation.md says where the trajectories are from. The last needs the package jupedsim.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import mfpetsc
from mfpetsc.arrays import Array

SPEED, JAM, DESIGN_FLOW = 1.34, 5.4, 1.3
Tables = dict[str, Any]


def walkers(initial: object, density: str = "rho", jam: float = JAM, speed: float = SPEED) -> Tables:
    return {
        "control": {"limit": speed},
        "model": {"sigma": 0.2, "selectivity": f"1 - ({density}) / {jam}", "initial": initial},
        "cost": {"running": "2 * rho", "terminal": "200 * rho", "gamma": 0},
    }


def solve(**tables: Any) -> Tables:
    return mfpetsc.solve(mfpetsc.Problem(**tables)).summary


def shown(summary: Tables, share: int = 95) -> str:
    return f"{summary['time_exited'][str(share)]:.1f} ± {summary['time_exited'][f'{share}_error']:.1f} s"


def rimea_1() -> Tables:
    """One person walks 40 m along a corridor of 2 m, at 1.33 m/s."""
    return solve(
        domain={"bounds": [[-4, 40], [0, 2]], "points": [177, 9]},
        time={"horizon": 45, "steps": 45},
        exits=[{"where": "x == 40", "beta": 1.33}],
        **walkers({"points": [[0, 1]], "width": 0.7}, speed=1.33),
    )


def rimea_4(density: float) -> float:
    """The flow per metre in an endless corridor of 10 m, from how far a marked group is carried in 10 s."""
    model = {"sigma": 0.2, "selectivity": f"max(1 - (rho_marked + rho_others) / {JAM}, 0)"}
    marked = f"{density / 2} * exp(-(x - 15)^2 / 8)"
    groups = {
        name: {"model": model | {"initial": initial}, "control": {"limit": SPEED, "initial": [SPEED, 0]}}
        for name, initial in (("marked", marked), ("others", f"{density} - {marked}"))
    }
    problem = mfpetsc.Problem(
        domain={"bounds": [[0, 50], [0, 10]], "points": [200, 6], "periodic": [True, False]},
        time={"horizon": 10, "steps": 50},
        outputs={"place": "x * rho_marked", "count": "rho_marked"},
        populations=groups,
    )
    outputs = mfpetsc.simulate(problem).outputs
    return float(density * (outputs["place"][-1] - outputs["place"][0]) / outputs["count"][0] / 10)


def rimea_10() -> Tables:
    """Twelve rooms along a corridor. Those of the four in the east are told to take the secondary exit."""
    places = [(x, y) for y in (2.5, 8.5) for centre in np.arange(1.5, 18, 3) for x in (centre - 0.6, centre + 0.6)]
    places = [(x, y) for x, y in places if not (6 < x < 7.2 and y > 6)]  # There lies the passage.
    groups = {"main": [own for own in places if own[0] < 12], "secondary": [own for own in places if own[0] > 12]}
    passage = "(6 < x < 7.2 and y > 5.5)"
    doors = "(abs(mod(x, 3) - 1.5 - 0.6 * (6 < x < 9) * (y > 5.5)) < 0.45)"
    walls = f"""
        (min(abs(y - 4.95), abs(y - 6.05)) < 0.05 and not {doors} and not {passage})
        or (abs(y - 5.5) > 0.5 and 1 < x < 17 and abs(mod(x + 1.5, 3) - 1.5) < 0.05)
        or (y > 6 and abs(x - 7.25) < 0.05)
    """
    exits = {"main": "y == 11 and 6 < x < 7.2", "secondary": "x == 18 and 5 < y < 6"}
    return solve(
        domain={"bounds": [[0, 18], [0, 11]], "points": [46, 29], "obstacle": walls},
        time={"horizon": 30, "steps": 15},
        exits=[
            {"name": name, "where": where, "beta": SPEED, "capacity": DESIGN_FLOW, "populations": [name]}
            for name, where in exits.items()
        ],
        populations={
            name: walkers({"points": [list(place) for place in own], "width": 0.5}, "rho_main + rho_secondary")
            for name, own in groups.items()
        },
    )


def rimea() -> None:
    print("test 1: half is out after", shown(rimea_1(), 50), flush=True)
    for density in (0.5, 1, 2, 3, 4, 5, 6):
        weidmann = density * SPEED * max(1 - np.exp(-1.913 * (1 / density - 1 / JAM)), 0)
        law = density * SPEED * max(1 - density / JAM, 0)
        print(f"test 4: at {density}, {rimea_4(density):.2f}; its law {law:.2f}; Weidmann's {weidmann:.2f}", flush=True)
    summary = rimea_10()
    for name, own in summary["populations"].items():
        print(f"test 10: the exits took {np.round(own['mass_exited'], 2)} of {name}")
    print("test 10: 95% are out after", shown(summary))


def observed(rows: Array, has_passed: Array, frames_per_second: int) -> float:
    """When 95% of all people have passed."""
    times = [rows[has_passed & (rows[:, 0] == person), 1].min(initial=np.inf) for person in np.unique(rows[:, 0])]
    return float(np.sort(times)[int(np.ceil(0.95 * len(times))) - 1] / frames_per_second)


def entrance(path: str) -> tuple[Callable[[float], Tables], float]:
    """A gate of 0.5 m, 1.1 m long, with a bevel. Gives the run for a jam density, and the time observed."""
    rows = np.loadtxt(path)
    return lambda jam: solve(
        domain={
            "bounds": [[-2.8, 2.8], [-1.1, 6.7]],
            "points": [29, 40],
            "obstacle": "y < 0 and abs(x) > max(0.25, 0.4 + y)",
        },
        time={"horizon": 100, "steps": 25},
        exits=[{"where": "y == -1.1", "beta": SPEED}],
        **walkers({"points": rows[rows[:, 1] == 0, 2:4], "width": 0.4}, jam=jam),
    ), observed(rows, rows[:, 3] < -1.1, 25)


def wide_gate(path: str) -> tuple[Callable[[float], Tables], float]:
    """The same for a gate of 3 m. Those whom the cameras did not yet see wait behind the others, at 3 per m²."""
    rows = np.loadtxt(path)
    seen = rows[rows[:, 1] == 0, 2:4]
    depth = (len(np.unique(rows[:, 0])) - len(seen)) / 3 / 6.25
    return lambda jam: solve(
        domain={
            "bounds": [[-2.25, 4], [-8 - depth, 0.53]],
            "points": [22, 65],
            "obstacle": "y > -0.53 and abs(x - 0.9) > 1.5",
        },
        time={"horizon": 80, "steps": 20},
        exits=[{"where": "y == 0.53", "beta": SPEED}],
        fields={"seen": {"points": seen, "width": 0.5}},
        **walkers("seen + 3 * (y < -8)", jam=jam),
    ), observed(rows, rows[:, 3] > 0.53, 16)


def measured(fitted: str, narrow: str, wide: str) -> None:
    runs, jam = {fitted: entrance(fitted), narrow: entrance(narrow), wide: wide_gate(wide)}, JAM
    for _ in range(2):  # The time is nearly inverse to the jam density.
        summary = runs[fitted][0](jam)
        print(f"with a jam density of {jam:.2f}: {shown(summary)}", flush=True)
        jam *= summary["time_exited"]["95"] / runs[fitted][1]
    for path, (run, seen) in runs.items():
        print(f"{path}: {shown(run(jam))} with {jam:.2f}; observed {seen:.1f} s", flush=True)


def jupedsim() -> None:
    """1000 people leave a hall of 30 by 20 m through four doors of 1.2 m."""
    import jupedsim as jps
    import shapely

    started = time.perf_counter()
    summary = solve(
        domain={"bounds": [[0, 30], [0, 20]], "points": [61, 41]},
        time={"horizon": 200, "steps": 40},
        exits=[{"where": "abs(y - 10) == 10 and abs(abs(x - 15) - 7.5) < 0.6", "beta": SPEED, "capacity": DESIGN_FLOW}],
        **walkers("1000 / 600"),
    )
    print(f"mfpetsc: {shown(summary)}, in {time.perf_counter() - started:.0f} s", flush=True)
    started, hall = time.perf_counter(), shapely.box(0, 0, 30, 20)
    doors = [shapely.box(x - 0.6, y, x + 0.6, y + 1) for x in (7.5, 22.5) for y in (-1, 20)]
    simulation = jps.Simulation(model=jps.CollisionFreeSpeedModel(), geometry=shapely.union_all([hall, *doors]))
    stages = [simulation.add_exit_stage(door.difference(hall.buffer(0.5))) for door in doors]
    journeys = [simulation.add_journey(jps.JourneyDescription([stage])) for stage in stages]
    spread = {"distance_to_agents": 0.45, "distance_to_polygon": 0.25, "seed": 1}
    for place in jps.distribute_by_number(polygon=hall, number_of_agents=1000, **spread):
        k = int(np.argmin(shapely.distance(shapely.Point(place), doors)))
        way = {"journey_id": journeys[k], "stage_id": stages[k]}
        simulation.add_agent(jps.CollisionFreeSpeedModelAgentParameters(position=place, desired_speed=SPEED, **way))
    while simulation.agent_count() > 50 and simulation.elapsed_time() < 400:
        simulation.iterate()
    left, spent = simulation.agent_count(), time.perf_counter() - started
    print(f"JuPedSim {jps.__version__}: {simulation.elapsed_time():.1f} s until {left} are left, in {spent:.0f} s")


if __name__ == "__main__":
    warnings.simplefilter("always")
    tasks: dict[str, Callable[..., None]] = {"rimea": rimea, "measured": measured, "jupedsim": jupedsim}
    tasks[sys.argv[1]](*sys.argv[2:])
