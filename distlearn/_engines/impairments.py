"""What a link does to a packet. Each impairment changes the delays of the copies that arrive."""

from collections import defaultdict
from collections.abc import Callable
from random import Random

from distlearn._engines.fault_schedule import FaultSchedule, Outage

Delays = tuple[float, ...]
Impairment = Callable[[tuple[int, int], float, Delays], Delays]  # of a link, a time and the copies


def impairments(fault_schedule: FaultSchedule, random: Random) -> list[Impairment]:
    chain = []
    if fault_schedule.outages:
        chain.append(_outages(fault_schedule.outages))
    if fault_schedule.loss:
        bursty = fault_schedule.burst * (1 - fault_schedule.loss) > 1
        chain.append(
            _bursts(fault_schedule, random) if bursty else _loss(fault_schedule.loss, random)
        )
    if fault_schedule.duplicate:
        chain.append(_duplicates(fault_schedule.duplicate, random))
    if fault_schedule.delay:
        chain.append(_delay(fault_schedule.delay, random))
    return chain


def copies_of(chain: list[Impairment], link: tuple[int, int], now: float) -> Delays:
    """The delay of each copy of a packet that will arrive."""
    delays: Delays = (0.0,)
    for impair in chain:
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


def _bursts(fault_schedule: FaultSchedule, random: Random) -> Impairment:
    """Gilbert's two-state chain, with the declared share of losses and length of runs."""
    chance_after = {
        None: fault_schedule.loss,
        True: 1 - 1 / fault_schedule.burst,
        False: fault_schedule.loss / (1 - fault_schedule.loss) / fault_schedule.burst,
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
