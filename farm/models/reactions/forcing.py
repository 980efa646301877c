"""Forcing slow reactions, by turning each firing into many small steps that splitting can work on.

Splitting cannot make one step likelier. So a slow reaction is *proposed* at a raised rate b in place of its propensity
a. Time then stands still for n steps, each of which the proposal survives with the chance (a/b)^(1/n). If it survives
all, the reaction fires. That is thinning, done slowly: it fires at the rate a, and the counts follow the same law as
before. So no point needs a weight, and all methods and error bars hold as they are.
"""

import dataclasses
import math

import numpy as np

from farm.arrays import Array
from farm.expressions.trees import Expression, apply, evaluate, parameter, variable, variables
from farm.models.fit import Forcing
from farm.models.reactions import inlined
from farm.models.reactions.network import Network, Reaction

_SLOW = 0.01  # † firings in a relaxation time; the calibration would see about 20 of a reaction that is just so fast
_PROPOSALS = 0.1  # in a relaxation time, so that each forced reaction adds at most a few percent to the steps
_SELDOM_POSSIBLE = 1 / 8  # of the steps; such a reaction is proposed more often while it is possible, up to this far
_MOST_PROPOSED = 0.25  # of the steps
_BY_A_DEADLINE = 0.5  # proposals at least, even if nothing else happens
_PROPOSAL_LENGTH = 1.5  # relaxation times, in steps. Its chance then falls about as fast as that of a climb out of A
_SHORTEST_PROPOSAL = 48  # steps
_MOST_RIVALS = 16
_INSTANT = 1e40  # the rate of a proposal's steps, beside which no other reaction fires and no time passes
_PROPOSED, _SURVIVED = " proposed", " survived"  # no species can have these names

Sample = tuple[Array, Array]
"""Some plain states, and their times."""


def _propensities(network: Network, states: Array, times: Array) -> Array:
    """Compute all propensities at some counts, as (reaction, state). One that is not valid there is 0."""
    counts = dict(zip(network.initial, states.T, strict=True))
    found = np.array([evaluate(reaction.law(), counts, times) + 0 * times for reaction in network.reactions])
    return np.where(np.isfinite(found) & (found > 0), found, 0.0)


def _shares(propensities: Array, least_total: float) -> Array:
    """Compute each reaction's chance of being the next step, as if something always happened at `least_total`."""
    return np.asarray(propensities / np.maximum(propensities.sum(axis=0), max(least_total, 1e-300)))


def slow_reactions(
    network: Network, basin: Sample, near: Sample, far: list[Sample], relaxation: float, deadline: float
) -> Forcing | None:
    """Find the reactions that seldom fire in the `basin`, and that are possible but slow there, `near` it or `far` off.

    The `relaxation` time is in steps. The `deadline` is infinite if there is none.
    """
    usual = _propensities(network, *basin)
    total, least_share = float(np.median(usual.sum(axis=0))), _SLOW / relaxation
    # Even the only possible reaction is slow, if the deadline is likely to come first.
    least = max(least_share * total, _SLOW / deadline)
    rare = np.flatnonzero(_shares(usual, relaxation / deadline).mean(axis=1) < least_share)
    if not len(rare):
        return None
    # A reaction may be fast, and yet hardly ever win against one that is far faster.
    shares = _shares(np.hstack([usual, _propensities(network, *near)]), relaxation / deadline)[rare]
    slow = ((shares > 0) & (shares < least_share)).any(axis=1)
    few = dataclasses.replace(network, reactions=[network.reactions[j] for j in rare])
    for states, times in far:
        found = _propensities(few, states, times)
        slow |= ((found > 0) & (found < least)).any(axis=1)
    chosen = [j for j in rare[slow].tolist() if network.reactions[j].changes]
    if not chosen:
        return None
    names = tuple(network.reactions[j].text for j in chosen)
    possible = np.maximum((usual[chosen] > 0).mean(axis=1), _SELDOM_POSSIBLE)
    raised = np.minimum(_PROPOSALS / relaxation / possible, _MOST_PROPOSED)
    length = max(_SHORTEST_PROPOSAL, math.ceil(_PROPOSAL_LENGTH * relaxation))
    return Forcing(tuple(chosen), names, tuple(raised.tolist()), total, _BY_A_DEADLINE / deadline, length)


def _only_if(condition: Expression, law: Expression) -> Expression:
    return apply("if", condition, law, 0)


def forced_network(network: Network, forcing: Forcing) -> Network:
    """Rewrite a network so that its slow reactions go through proposals."""
    length, small = parameter("", forcing.length), inlined.fits(network)
    reactions, fired = list(network.reactions), []
    for number, (index, share) in enumerate(zip(forcing.reactions, forcing.shares, strict=True), 1):
        reaction = network.reactions[index]
        # As a share of all reactions, proposals keep pace with the others in any state.
        terms = [each.law(_constant_of(each)) for each in (network.reactions if small else _rivals(network, reaction))]
        total = apply("+", parameter("", 0.0 if small else forcing.total), *terms)
        raised = parameter("", share) * total + parameter("", forcing.least)
        law, own = reaction.law(_constant_of(reaction)), {_PROPOSED: number}
        slow = apply("and", apply(">", law, 0), apply("<", law, raised))
        proposed = apply("==", variable(_PROPOSED), number)
        going = apply("and", proposed, apply("<", variable(_SURVIVED), length))
        survival = apply("min", apply("exp", apply("log", law / raised) / length), 1)
        fired.append(f" fired {number}")
        reactions[index] = reaction._replace(rate=apply("if", slow, 0, law))
        reactions += [
            Reaction(reaction.text, {}, own, _only_if(slow, raised)),
            Reaction(reaction.text, {}, {_SURVIVED: 1}, _only_if(going, survival * _INSTANT)),
            Reaction(reaction.text, own, {}, _only_if(going, (-survival + 1) * _INSTANT)),
            Reaction(
                reaction.text,
                reaction.reactants | own,
                reaction.products | {fired[-1]: 1},
                apply("if", apply("and", proposed, apply(">=", variable(_SURVIVED), length)), _INSTANT, 0),
            ),
        ]
    initial = network.initial | dict.fromkeys([_PROPOSED, _SURVIVED, *fired], 0.0)
    return dataclasses.replace(network, reactions=reactions, initial=initial)


def _rivals(network: Network, reaction: Reaction) -> list[Reaction]:
    """List some of the reactions that use up what this one needs. Summing all would slow down a large network."""
    needed = set(variables(reaction.law()))
    rivals = [each for each in network.reactions if any(each.changes.get(name, 0) < 0 for name in needed)]
    return [each for each in rivals if not each.law().timed][:_MOST_RIVALS]


def _constant_of(reaction: Reaction) -> Expression | None:
    """Make a constant of mass action a parameter, so that another value needs no other kernel."""
    return None if isinstance(reaction.rate, Expression) else parameter("", reaction.rate)
