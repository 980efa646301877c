"""A rate matrix as the rows of tables, for the terminal and the report."""

import itertools

import numpy as np
import xarray as xr

from farm.results.digits import interval_text, number, with_error
from farm.results.rate_matrix import routes_in

Rows = list[dict[str, str]]
_ALL_ROUTES = 6  # states; with more, only the routes from the first are listed


def _cell(own: xr.Dataset, name: str, typeset: bool) -> tuple[str, str]:
    """Format one value of a matrix with its error, and its interval."""
    value, (low, high) = float(own[name]), own[f"{name}_interval"].values
    if value == np.inf:
        return "infinite", ""
    if np.isnan(value):
        return "–" if not high < np.inf else f"below {number(high, '.2g')}" if high else "0", ""
    return with_error(value, own[f"{name}_error"], typeset), interval_text(low, high)


def pair_rows(result: xr.Dataset, typeset: bool = False) -> Rows:
    rows = []
    for source, target in itertools.permutations(result.state.values, 2):
        own = result.sel(source=source, target=target)
        (rate, rates), (time, times) = _cell(own, "rate", typeset), _cell(own, "passage_time", typeset)
        rows.append(
            {"from": source, "to": target, "rate": rate, "rate, 95%": rates, "passage time": time, "time, 95%": times}
        )
    return rows


def population_rows(result: xr.Dataset, typeset: bool = False) -> Rows:
    cells = ((state, *_cell(result.sel(state=state), "population", typeset)) for state in result.state.values)
    return [{"state": state, "population": value, "95%": interval} for state, value, interval in cells]


def route_rows(result: xr.Dataset) -> Rows:
    """List the main routes of each pair of states, except where the direct one is all there is."""
    size, rows = result.sizes["state"], []
    for source, target in itertools.permutations(range(size), 2):
        routes = list(routes_in(result, source, target)) if size <= _ALL_ROUTES or not source else []
        if any(len(route.states) > 2 for route in routes):
            rows += [{"route": " → ".join(each.states), "share": with_error(each.share, each.error)} for each in routes]
    return rows
