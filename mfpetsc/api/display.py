"""Show a `Problem` or a `Solution` as a table, in text or in a notebook."""

from collections.abc import Iterator
from html import escape
from typing import Any

from mfpetsc.problem.definition.entries import show
from mfpetsc.results.digits import with_error
from mfpetsc.results.summary import Summary

Rows = list[tuple[str, str]]


def as_text(title: str, rows: Rows) -> str:
    width = max(len(key) for key, _ in rows)
    return "\n".join([title, *(f"  {key:<{width}}  {value}" for key, value in rows)])


def as_html(title: str, rows: Rows) -> str:
    cell = '<td style="text-align: left">'
    body = "".join(f"<tr>{cell}{escape(key)}</td>{cell}<code>{escape(value)}</code></td></tr>" for key, value in rows)
    return f"<b>{escape(title)}</b><table>{body}</table>"


def keys_of(value: Any, prefix: str = "") -> Iterator[tuple[str, str]]:
    """A problem's tables, by the dotted keys that `load` takes."""
    if isinstance(value, dict) or (isinstance(value, list) and any(isinstance(item, dict) for item in value)):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from keys_of(item, f"{prefix}.{key}")
    else:
        yield prefix[1:], show(value)


def figures_of(summary: Summary) -> Rows:
    names = [f"{group}.{name}" for group in ("constants", "prices") for name in getattr(summary, group) or ()]
    names += [*(f"outputs.{name}.final" for name in summary.outputs or ()), "time_exited.95"]
    figures = {name: summary.figure(name) for name in names}
    numbers = {
        "without control": summary.cost_uncontrolled,
        **{f"cost of {name}": own.cost for name, own in (summary.populations or {}).items()},
        "error of the density": summary.density_error,
        "exploitability": summary.exploitability,
        "final distance": summary.final_distance,
        "initial mass": summary.mass_initial,
        **{f"mass through exit {k}": mass for k, mass in enumerate(summary.mass_exited)},
        "peak density": summary.density_max,
    }
    return [
        ("status", summary.status + f": {summary.hint}" * bool(summary.hint)),
        *[("optimality", summary.optimality or "")] * bool(summary.optimality),
        ("cost", with_error(summary.cost, summary.cost_error)),
        *((name, with_error(value, error)) for name, (value, error) in figures.items() if value is not None),
        *((key, f"{value:.5g}") for key, value in numbers.items() if value is not None),
        ("work", f"{summary.iterations} iterations, {summary.seconds:.1f} s"),
        *(("warning", warning) for warning in summary.warnings),
    ]
