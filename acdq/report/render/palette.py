"""Choosing colours and markers. Each algorithm has its own colour, and so has each K.

The fixed colours are Okabe and Ito's and Paul Tol's, which colour-blind readers can tell apart.
They are warm or grey, which leaves the ramp from green to violet for ordered values.
"""

import zlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb

from acdq.report.groups import grouped
from acdq.report.load import labels
from acdq.report.load.catalogue import Method, is_shared
from acdq.report.text import show

INK = "#444444"
_RED = "#CC3311"
_YELLOW = "#DDAA33"
_GREY = "#999999"
_PINK = "#CC79A7"
_BROWN = "#8C510A"
_OLIVE = "#999933"
_BLACK = "#000000"
DISTINCT = ("#0072B2", _RED, "#009E73", _YELLOW, _PINK, "#56B4E9", _BLACK, _GREY)
_SPARE = ("#56B4E9", "#EE3377", "#882255", "#AA4499", "#117733", "#0072B2", "#EE8866", "#BBCC33")

# The same rule has the same colour in every family of agents.
_BY_ESTIMATOR = {
    "clipped_double": _RED,
    "double": _YELLOW,
    "single": _GREY,
    "averaged": _PINK,
    "maxmin": _BROWN,
    "weighted_double": _OLIVE,
}
_RAMP = "ramp"  # in place of a colour, for the action candidate estimator
_BY_ALGO = {"sac": _YELLOW, "redq": _PINK, "droq": _BROWN, "tqc": _BLACK, "sd3": _OLIVE}
_BY_ALGO |= {"darc": "#EE3377", "crossq": "#56B4E9"}

# Where each K lies on the ramp. The values that people often sweep are spaced widest.
_CONTINUOUS = {1: 0, 2: 0.08, 4: 0.16, 8: 0.24, 16: 0.33, 32: 0.45, 64: 0.68, 128: 0.91, 256: 1}
_DISCRETE = {1: 0, 2: 0.36, 3: 0.6, 4: 0.8, 6: 0.9, 40: 0.98}
_LEAST_GAP = 0.05  # on the ramp, between colours that can be told apart

_MARKERS = ("", "s", "^", "D", "v", "P", "X", "*", "<", ">", "p", "h")
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "----")


def ordered(count: int) -> list[str]:
    """Return colours for rising values, from light green to dark violet."""
    return [_ramp(place) for place in (np.linspace(0, 0.95, count) if count > 1 else [0.45])]


def shades(colour: str, count: int) -> list[str]:
    """Return colours for rising values, from a tint of `colour` to a shade of it."""
    if count == 1:
        return [colour]
    rgb = np.array(to_rgb(colour if colour != _BLACK else "#555555"))
    lights = np.linspace(0.45, -0.55, count) * min(1, count / 3)
    return [to_hex(tuple(rgb + x * (1 - rgb if x > 0 else rgb))) for x in lights]


def for_name(name: str, taken: Collection[str | None]) -> str:
    """Return the colour of the algorithm with that name, or a spare one if that is taken."""
    for algo, (title, estimator) in labels.ALGOS.items():
        if name.casefold() in (algo, title.casefold()):
            colour = _own_colour(algo, estimator)
            colour = ordered(1)[0] if colour == _RAMP else colour
            if colour and colour not in taken:
                return colour
    return _spare(name.casefold(), taken)


def second_key(count: int) -> list[str]:
    """Return purple shades for a second swept key's rising values, unlike the settings' colours."""
    return shades("#AA4499", count)


def marker(index: int) -> str:
    """Return the marker of that number. The first is no marker at all."""
    return _MARKERS[index % len(_MARKERS)]


def hatch(index: int) -> str:
    """Return the hatch pattern of that number. The first is a plain fill."""
    return _HATCHES[index % len(_HATCHES)]


def paint(methods: Sequence[Method]) -> None:
    """Set each method's colour by the first swept key, and its marker by the other keys."""
    kinds = grouped(methods, lambda method: method.kind)
    own = {kind: _own_colour(*kind) for kind in kinds}
    taken = set(own.values())
    for kind, members in kinds.items():
        if (colour := own[kind]) is None:
            colour = _spare(" ".join(kind), taken)
            taken.add(colour)
        varying = varying_keys(members)
        first = varying[0] if varying else "k"
        values = labels.distinct(member.values.get(first, ...) for member in members)
        if colour != _RAMP:
            colours = shades(colour, len(values))
        elif first == "k":
            colours = _k_colours(values, discrete=kind[0] != "ac_td3")
        else:
            colours = ordered(len(values))
        rests = [{k: v for k, v in member.values.items() if k != first} for member in members]
        # The usual length and evaluation come first, so that a pilot run changes no other marker.
        others = sorted(rests, key=lambda r: (any(map(is_shared, r)), labels.settings_order(r)))
        markers = list(dict.fromkeys(map(show, others)))
        for member, rest in zip(members, rests, strict=True):
            member.colour = colours[values.index(member.values.get(first, ...))]
            member.marker = markers.index(show(rest))
            member.hue = ordered(1)[0] if colour == _RAMP else colour


def varying_keys(methods: Sequence[Method]) -> list[str]:
    """Return the keys of algorithm and estimator in which these methods differ, K first."""

    def values(key: str) -> set[str]:
        return {repr(m.values.get(key, ...)) for m in methods if key not in m.unnamed}

    keys = sorted({key for method in methods for key in method.values}, key=labels.key_order)
    return [key for key in keys if len(values(key)) > 1 and not is_shared(key)]


def _own_colour(algo: str, estimator: str) -> str | None:
    """Return the fixed colour of a built-in algorithm under its own estimator, or None."""
    if algo != "bandit" and labels.ALGOS.get(algo, ("", ""))[1] != estimator:
        return None
    if estimator == "action_candidate":
        return _RAMP
    return _BY_ALGO.get(algo) or _BY_ESTIMATOR.get(estimator)


def _spare(name: str, taken: Collection[str | None]) -> str:
    """Return the colour that the name hashes to, or the next one that is free."""
    start = zlib.crc32(name.encode(errors="replace")) % len(_SPARE)
    free = [colour for colour in (*_SPARE[start:], *_SPARE[:start]) if colour not in taken]
    return free[0] if free else to_hex(colormaps["turbo"](len(taken) * 0.618 % 1))


def _k_colours(ks: Sequence[Any], discrete: bool) -> list[str]:
    """Return each K's fixed colour, or evenly spread colours if two would look alike."""
    knots = _DISCRETE if discrete else _CONTINUOUS

    def place(k: Any) -> float:
        if not isinstance(k, int | float):
            return 1.0 if k == "all" else 0.45
        if k < 1:  # a share of the actions
            return k**0.5
        return float(np.interp(np.log(k), np.log(list(knots)), list(knots.values())))

    places = list(map(place, ks))
    apart = np.all(np.diff(places) >= _LEAST_GAP)
    return list(map(_ramp, places)) if apart else ordered(len(ks))


def _ramp(place: float) -> str:
    """Return the colour at a place from 0, which is light green, to 1, which is dark violet."""
    return to_hex(colormaps["viridis"](0.8 * (1 - float(place))))
