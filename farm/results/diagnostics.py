"""The checks of a result, each of which may give a warning. `values` are the result's variables by name."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from farm.kernels.score import FAR, level_name
from farm.methods.base import Method
from farm.methods.table import METHODS
from farm.notices import Notice, notice
from farm.records import Design, Evidence
from farm.results.estimates import scatter_ratio
from farm.results.pooling import MANY_BLOCKS, Summary, means_disagree

FEW_FAMILIES = 10
"""With fewer effective families, the error bar is itself too uncertain to rely on."""
_BOTTLENECK = 0.01  # a stage that passes less than this share of its trials is worth splitting
_NOT_RARE = 0.05  # from this share of the crossings reaching B, brute force does as well
_NEAR_B = 0.1, 1 / 3  # of the way from A to B: the stretch before B that is looked at, at least and at most
_FALLING_BACK = 0.25  # of the trials in that stretch; beyond a barrier, hardly any do
_CONTRADICTING = 3.0  # times the rate; a walk that has not settled yet may well arrive somewhat more often
_OUTLYING = 2.5  # times the usual largest change of λ; with Gaussian or exponential tails, that is out of reach
_SHARE_OF_THE_WAY = 1 / 6  # from A to B; a smaller jump lands where trials go anyway


def _stage_text(values: dict[str, Any], stage: int) -> str:
    """Name a stage and its two interfaces, for a message."""
    low, high = (level_name(values["interfaces"], each) for each in (stage, stage + 1))
    return f"stage {stage}, from interface {low} to {high}"


def _suggested_levels(values: dict[str, Any], stage: int) -> str:
    """Suggest three more interfaces inside a stage, for a message."""
    if not np.isfinite(values["interfaces"][stage : stage + 2]).all():
        return "where `farm simulate` shows that λ seldom goes"
    inner = np.linspace(values["interfaces"][stage], values["interfaces"][stage + 1], 5)[1:-1].round(12) + 0.0
    return ", ".join(f"{value:.4g}" for value in inner)


def _no_path(values: dict[str, Any], method: Method, design: Design) -> Iterator[Notice]:
    """Say where the paths died, if they all did."""
    dead = np.flatnonzero(values["p"] == 0)
    if not len(dead) or values["rate"] > 0:
        return
    stage = int(dead[0])
    fired, undecided, gap = values["fired"][stage], values["undecided"][stage], _stage_text(values, stage)
    if not method.fires_trials:
        yield notice("no_path", cause=f'no walker passed {gap}. {values["more"]}, or use method = "ffs".')
        return
    more = f"{values['more']}{' or `trials`' if '`points`' in values['more'] else ''}"
    remedy = method.why_none_passed(stage, fired) or (
        f"Add interfaces in that gap (say {_suggested_levels(values, stage)}) or {more.lower()}. Or "
        "leave the placing to the program, with interfaces = { from = …, to = … }."
    )
    if design.learned:
        remedy = f"{more}."
    if undecided > fired / 10:
        remedy = f"{undecided:,} of them ran into `max_steps`: raise it."
    yield notice("no_path", cause=f"none of the {fired:,} trials passed {gap}. {remedy}")


def _undecided(values: dict[str, Any]) -> Iterator[Notice]:
    """Warn if some trials ran into `max_steps`, and name the stage with the largest share of them."""
    if values["undecided"].any():
        worst = int(np.argmax(values["undecided"] / np.maximum(values["fired"], 1)))
        # A few that could add less than the error bar leave no doubt.
        slight = values["rate_interval"][1] < values["rate"] + 4 * values["rate_error"]
        code = "few_undecided_trials" if slight else "undecided_trials"
        yield notice(code, count=values["undecided"].sum(), stage=_stage_text(values, worst))


def _heavy_tail(summary: Summary) -> bool:
    """Whether the effective number of families in the sum of squares is below two."""
    arrived = summary["total"][:, -1] / summary["total"][:, -1].sum()
    if len(arrived) >= MANY_BLOCKS:
        return bool((arrived**2).sum() ** 2 < 2 * (arrived**4).sum())
    squares = summary["arrival_squares"][:, -1].sum() / summary["total"][:, -1].sum() ** 2
    return bool(squares**2 < 2 * arrived**4 @ summary["arrival_fourths"])


def _weak_error_bar(values: dict[str, Any], summary: Summary, method: Method) -> Iterator[Notice]:
    """Warn if the error bar rests on few or very unequal families, or if blocks scatter too much or died."""
    families = values["families"][-1]
    if families < FEW_FAMILIES:
        if not method.fires_trials or values["successes"][-1] < 2 * FEW_FAMILIES:
            remedy = f"Few paths arrived: {values['more'].lower()}."
        elif values["families"][0] < 2 * FEW_FAMILIES and "`points`" in values["more"]:
            remedy = "Raise `walkers` or `blocks`."
        else:
            remedy = f"{values['more']}; if that helps little, the order parameter misses a slow variable."
        yield notice("few_families", families=families, remedy=remedy)
    elif _heavy_tail(summary):
        yield notice("heavy_tail", more=values["more"])
    if (excess := scatter_ratio(summary)) > 1:
        yield notice("blocks_scatter", ratio=excess, more=values["more"])
    if 0 < (dead := int((values["block_p_b"] == 0).sum())) < len(values["block_p_b"]):
        yield notice("dead_blocks", dead=dead, blocks=len(values["block_p_b"]))


def _drifting_flux(values: dict[str, Any], summary: Summary) -> Iterator[Notice]:
    """Warn if the flux changed during the basin run by more than the scatter among its walkers explains."""
    walkers, change = summary["walkers"].sum(), summary["flux_change"].sum()
    scatter = np.sqrt(max(summary["flux_change_squares"].sum() - change**2 / walkers, 0))
    if walkers >= 8 and abs(change) > (4 + 24 / walkers) * scatter:
        moved, share = "fell" if change > 0 else "rose", abs(change) / walkers / values["flux"]
        yield notice("flux_drifts", moved=moved, change=share, equilibration=values["equilibration"])


def _disagreeing_starts(summary: Summary) -> Iterator[Notice]:
    """Warn if walkers from different starts measure different fluxes."""
    if "start_fluxes" in summary and means_disagree(*(sums := summary["start_fluxes"].sum(axis=0).T)):
        means = sums[1] / sums[0]
        low, high = (f"{means[at]:.3g} from starts[{at}]" for at in (np.nanargmin(means), np.nanargmax(means)))
        yield notice("starts_disagree", low=low, high=high)


def bottleneck(values: dict[str, Any]) -> Iterator[Notice]:
    """Warn if the hardest stage passes so few of its trials that it is worth splitting."""
    stage = int(np.argmin(values["p"]))
    if values["p"][stage] < _BOTTLENECK:
        where, between = _stage_text(values, stage), _suggested_levels(values, stage)
        yield notice("bottleneck", stage=where, p=values["p"][stage], between=between)


def _wasted_work(values: dict[str, Any], method: Method, design: Design) -> Iterator[Notice]:
    """Warn if a stage is a bottleneck, or if the event is so common that brute force would do."""
    if not method.fires_trials or not values["p_b"] > 0:
        return
    if not design.learned:  # its interfaces are not the user's to choose
        yield from bottleneck(values)
    if values["p_b"] > _NOT_RARE:
        yield notice("not_rare", p_b=values["p_b"])


def _unseen_time(values: dict[str, Any], method: Method) -> Iterator[Notice]:
    """Warn if paths spend much time where the basin run never went, since the flux's clock lacks that time."""
    if not method.fires_trials or not values["rate"] > 0:
        return
    reach = values["p_reach"][:-1]
    missed = np.nan_to_num(reach * values["trial_cost"]) * np.exp(-values["crossings"] * reach / 3)
    share = missed.sum() * values["crossings"] / values["basin_steps"]
    if share > max(0.01, values["rate_error"] / values["rate"] / 2):
        yield notice(
            "unseen_time", stage=_stage_text(values, int(missed.argmax())), share=share, more=values["more"].lower()
        )


def _near_b(values: dict[str, Any], design: Design) -> Iterator[Notice]:
    """Warn if trials still often fail just before a threshold B, so that they would from its edge too.

    No trial goes beyond B, so that is all the evidence there is. A wide last stage gives none.
    """
    if design.region_b or design.learned or not values["rate"] > 0:
        return
    levels = values["interfaces"]
    origin = next(level for level in (design.basin, *design.interfaces) if abs(level) < FAR)
    left = (levels[-1] - levels[:-1]) / (levels[-1] - origin)
    if not len(near := np.flatnonzero(left <= _NEAR_B[1])):
        return
    # A very narrow last stage passes nearly all, wherever it lies.
    first = max(near[left[near] >= _NEAR_B[0]], default=near[0])
    passing, spread = values["p"][first:].prod(), np.sqrt((1 / values["successes"][first:]).sum())
    if passing * (1 + 2 * spread) < 1 - _FALLING_BACK:
        yield notice("b_may_be_near", level=level_name(levels, int(first)), share=1 - passing)


def trapped(summary: Summary, interfaces: Sequence[float], decorrelation_steps: int) -> Iterator[Notice]:
    """Warn if failed trials suddenly take far longer from one stage on; a broad barrier is gradual."""
    # With pruning, `successes` counts copies. Half their pairs ("twins") are at least as many as the extra ones.
    failures = (summary["trials"] - summary["successes"] - summary["undecided"] + summary["twins"] / 2).sum(0)
    lengths = summary["failure_steps"].sum(axis=0) / np.maximum(failures, 1)
    for stage in range(1, len(lengths)):
        if failures[stage - 1] and lengths[stage] > max(2 * decorrelation_steps, 6 * lengths[stage - 1]):
            where = _stage_text({"interfaces": interfaces}, stage)
            yield notice("trapped_trials", ratio=lengths[stage] / lengths[stage - 1], stage=where)
            return


def warnings_for(values: dict[str, Any], summary: Summary, design: Design) -> list[Notice]:
    """Run the checks that every result gets."""
    method = METHODS[design.method]
    with np.errstate(all="ignore"):
        return [
            *_no_path(values, method, design),
            *_undecided(values),
            *_drifting_flux(values, summary),
            *_disagreeing_starts(summary),
            *(_unseen_time(values, method) if design.steady else ()),
            *_weak_error_bar(values, summary, method),
            *_wasted_work(values, method, design),
            *(_near_b(values, design) if design.steady and method.fires_trials else ()),
        ]


def missed_jumps(values: dict[str, Any], summary: Summary, design: Design, evidence: Evidence) -> Iterator[Notice]:
    """Warn if a plain walk, or one step far beyond all others, speaks for a much higher rate."""
    rate = np.nan_to_num(np.fmax(values["rate"], values["rate_interval"][1]), posinf=np.inf)
    if evidence.least_rate > _CONTRADICTING * rate > 0:
        yield notice("walks_disagree", least=evidence.least_rate)
    levels = values["given_order"][np.isfinite(values["given_order"])]
    jump, way = evidence.largest_change, np.ptp(levels) if len(levels) > 1 else np.inf
    steps_per_time = float(values["basin_steps"] / summary["total"][:, 0].sum())
    if design.begins_at_start:
        # There the trials take the steps of a plain trajectory, and the basin run only the first.
        steps_per_time += float(np.nansum(values["flux"] * values["p_reach"][:-1] * values["trial_cost"]))
    whole_time = float(values["steps"]) / steps_per_time
    if (
        jump > max(_OUTLYING * evidence.usual_change, _SHARE_OF_THE_WAY * way)
        and 0 < _CONTRADICTING * rate * whole_time < 1
    ):
        yield notice("rare_jump", jump=jump, usual=evidence.usual_change, rate=1 / whole_time)
