"""Formats the result of `basecamp inspect` for the terminal."""

from __future__ import annotations

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from basecamp_dist.analysis.inspection import Inspection
from basecamp_dist.analysis.theorem import Theorem
from basecamp_dist.problems.names import printable

ACTIONS_SHOWN = 12  # The table of observability has at most this many rows for actions.

Row = tuple[str, str]


def describe(inspection: Inspection) -> RenderableType:
    parts = _section(inspection.problem, _sizes(inspection))
    if inspection.theorem:
        values = [
            ("Random play (exact)", f"{inspection.random_value:.6g}"),
            ("Upper bound (informed)", f"{inspection.informed_bound:.6g}, a bound and not the optimum"),
            ("Upper bound (state seen)", f"{inspection.upper_bound:.6g}"),
        ]
        parts += _section("Value", values)
        parts += _section("Observability gamma (0: some beliefs look alike, 1: the state is seen)", _gammas(inspection))
        title = f"The theorem's settings (alpha {inspection.theorem.alpha:g}, beta {inspection.theorem.beta:g}, C = 1)"
        parts += _section(title, _settings(inspection.theorem))
    return Group(*parts, Text("\n\n".join(map(printable, inspection.verdict))))


def _section(title: str, rows: list[Row]) -> list[RenderableType]:
    """Lay out a titled table. Every string is wrapped in `Text`, so that names are never read as Rich markup."""
    table = Table.grid(padding=(0, 2))
    table.add_column(min_width=24, overflow="fold")
    table.add_column(overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return [Text(printable(title), style="bold"), Padding(table, (0, 0, 0, 2), expand=False), Text()]


def _sizes(inspection: Inspection) -> list[Row]:
    rows = [
        ("States", "hidden" if inspection.states is None else f"{inspection.states:,}"),
        ("Actions", f"{inspection.actions:,}"),
        ("Observations", f"{inspection.observations:,}"),
        ("Horizon", f"{inspection.horizon:,}{', time-varying' if inspection.time_varying else ''}"),
        ("Discount", f"{inspection.discount:g}"),
    ]
    if inspection.reward_low is not None:
        rows.append(("Rewards", f"{inspection.reward_low:g} to {inspection.reward_high:g}"))
    return rows


def _gammas(inspection: Inspection) -> list[Row]:
    def between(low: float | None, high: float | None) -> str:
        return f"{low:.4g}" if low == high else f"between {low:.4g} and {high:.4g}"

    actions = inspection.gamma_by_action
    rows = [(f"After {each.action}", between(each.gamma_low, each.gamma_high)) for each in actions]
    if len(rows) > 1 and len({value for _, value in rows}) == 1:
        rows = [("After each action", rows[0][1])]
    elif len(rows) > ACTIONS_SHOWN:
        rows[ACTIONS_SHOWN - 1 :] = [(f"{len(rows) - ACTIONS_SHOWN + 1:,} more actions", "see --json")]
    return [*rows, ("Overall", between(inspection.gamma_low, inspection.gamma_high))]


def _settings(theorem: Theorem) -> list[Row]:
    def power(exponent: float | None) -> str:
        return "needs gamma above 0" if exponent is None else f"10^{_whole(exponent)}"

    return [
        ("Window L", "needs gamma above 0" if theorem.window is None else _whole(theorem.window)),
        ("Iterations K", _whole(theorem.iterations)),
        ("Episodes N0", power(theorem.log10_episodes)),
        ("Minimum count N1", power(theorem.log10_min_count)),
    ]


def _whole(number: float) -> str:
    return f"{number:,.0f}" if number < 1e12 else f"{number:.2g}"
