"""How often the loops and branches that depend on data run.

Each gets a name, which the compiler keeps. The same program then runs on the CPU, with a counter in each.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Literal

# The parameters that hold an operation's own programs.
_INNER = {"while": "body_jaxpr", "scan": "jaxpr"}

Turns = Counter[tuple[int, int]]
"""For (site, branch), the times that it ran. A loop's body is its branch 0."""


def _replay(closed: Any, arguments: Any, sites: Iterator[int], turns: Turns | None) -> list[Any]:
    known = dict(
        zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *arguments], strict=True)
    )

    def values(variables: Any) -> list[Any]:
        return [each.val if isinstance(each, Literal) else known[each] for each in variables]

    def retraced(inner: Any, place: tuple[int, int] | None) -> Any:
        def body(*arguments: Any) -> list[Any]:
            if turns is not None and place is not None:
                jax.debug.callback(lambda: turns.update([place]))
            return _replay(inner, arguments, sites, turns)

        return jax.make_jaxpr(body)(*inner.in_avals)

    for equation in closed.jaxpr.eqns:
        name = equation.primitive.name
        given = values(equation.invars)
        parameters = dict(equation.params)
        if name in ("custom_jvp_call", "closed_call", "jit"):
            found = _replay(parameters.get("call_jaxpr") or parameters["jaxpr"], given, sites, turns)
        else:
            decided = parameters.get("branches_platforms") is not None
            site = next(sites) if name in ("while", "cond") and not decided else None
            if name == "cond" and not decided:
                branches = enumerate(parameters["branches"])
                parameters["branches"] = tuple(retraced(branch, (site, k)) for k, branch in branches)
            elif name in _INNER:
                place = None if site is None else (site, 0)
                parameters[_INNER[name]] = retraced(parameters[_INNER[name]], place)
            with jax.named_scope(str(equation.source_info.name_stack) if site is None else f"site{site}"):
                found = equation.primitive.bind(*given, **parameters)
            found = found if equation.primitive.multiple_results else [found]
        known.update(zip(equation.outvars, found, strict=True))
    return values(closed.jaxpr.outvars)


def named(function: Callable[..., Any], turns: Turns | None = None) -> Callable[..., list[Any]]:
    """`function`, with flat results and a name on each site. It counts into `turns`, if that is given."""
    return lambda *arguments: _replay(
        jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments), itertools.count(), turns
    )


def count_turns(function: Callable[..., Any], *arguments: Any, options: dict[str, Any]) -> Turns:
    turns: Turns = Counter()
    jax.block_until_ready(jax.jit(named(function, turns)).lower(*arguments).compile(options)(*arguments))
    jax.effects_barrier()
    return turns
