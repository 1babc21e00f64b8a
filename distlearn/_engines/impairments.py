"""What a link does to a packet. Each part maps the delays of a packet's copies to new ones."""

from collections import defaultdict
from collections.abc import Callable
from random import Random

from distlearn._engines.fault_schedule import Hazards, Outage

Delays = tuple[float, ...]
Impairment = Callable[[tuple[int, int], float, Delays], Delays]  # of a link, a time and the copies


def impairments(hazards: Hazards, random: Random) -> list[Impairment]:
    parts = []
    if hazards.outages:
        parts.append(_outages(hazards.outages))
    if hazards.loss:
        bursty = hazards.burst * (1 - hazards.loss) > 1
        parts.append(_bursts(hazards, random) if bursty else _loss(hazards.loss, random))
    if hazards.duplicate:
        parts.append(_duplicates(hazards.duplicate, random))
    if hazards.delay:
        parts.append(_delay(hazards.delay, random))
    return parts


def copies_of(parts: list[Impairment], link: tuple[int, int], now: float) -> Delays:
    """The delay of each copy of a packet that will arrive."""
    delays: Delays = (0.0,)
    for impair in parts:
        delays = impair(link, now, delays)
    return delays


def _outages(outages: list[Outage]) -> Impairment:
    spans = defaultdict(list)
    for outage in outages:
        for link in outage.links:
            spans[link].append((outage.first, outage.last + 1))

    def apply(link: tuple[int, int], now: float, delays: Delays) -> Delays:
        down = link in spans and any(first <= now < end for first, end in spans[link])
        return () if down else delays

    return apply


def _loss(share: float, random: Random) -> Impairment:
    return lambda link, now, delays: () if random.random() < share else delays


def _bursts(hazards: Hazards, random: Random) -> Impairment:
    """Gilbert's two-state chain, with the declared share of losses and length of runs."""
    chance_after = {
        None: hazards.loss,
        True: 1 - 1 / hazards.burst,
        False: hazards.loss / (1 - hazards.loss) / hazards.burst,
    }
    lost: dict[tuple[int, int], bool] = {}

    def apply(link: tuple[int, int], now: float, delays: Delays) -> Delays:
        lost[link] = random.random() < chance_after[lost.get(link)]
        return () if lost[link] else delays

    return apply


def _duplicates(share: float, random: Random) -> Impairment:
    return lambda link, now, delays: delays * 2 if random.random() < share else delays


def _delay(mean: float, random: Random) -> Impairment:
    return lambda link, now, delays: tuple(each + random.expovariate(1 / mean) for each in delays)
