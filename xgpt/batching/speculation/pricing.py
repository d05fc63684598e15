"""Decides how much a decode step proposes, by weighing the expected tokens against the step's price.

The speculator asks about each real step, and the planner about a typical one.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import zip_longest
from typing import NamedTuple

from xgpt.batching.load import DraftLoad, StepLoad
from xgpt.batching.speculation.offers import Offer, expected_yield

# A *floor* is the lowest chance to be accepted at which a proposal is still made. A step has one of these.
FLOORS = (0.06, 0.12, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9)
UNPRICED_FLOORS = FLOORS[1:]  # without prices, the lowest floor that the bounds allow is taken
CAUTION = 1.15  # the time that proposals add counts this many times, since neither prices nor chances are exact

Price = Callable[[StepLoad], float]  # returns the seconds from one step of a row to its next


class OfferSet(NamedTuple):
    """One way to speculate in a step: at most one offer for each row."""

    rows: Mapping[Offer, float]  # how many rows have each offer
    catch_up_s: float = 0.0  # what reading their contexts costs the draft model, for each token that they gain


class Choice(NamedTuple):
    """Offers with a floor, and what is expected of the step that takes them."""

    offers: OfferSet
    floor: float
    load: StepLoad
    accepted: float  # of all rows together
    seconds: float  # with the step's share of the draft model's catching up


def choices(plain: StepLoad, offers: OfferSet, floors: tuple[float, ...], price: Price) -> Iterator[Choice]:
    """Yields the choice for each floor at which the offers propose anything. `plain` is the step without them."""
    context = plain.row_pairs / plain.rows
    previous = None
    for floor in floors:
        yields = [(offer, rows, expected_yield(offer, floor)) for offer, rows in offers.rows.items()]
        proposals = sum(rows * expected.proposals for _, rows, expected in yields)
        if not proposals:
            return
        if proposals == previous:
            continue
        previous = proposals
        drafting = [(rows, expected) for offer, rows, expected in yields if offer.source == "draft" and expected.made]
        draft = None
        catch_up_s = 0.0
        if drafting:
            draft_rows = sum(rows for rows, _ in drafting)
            by_pass = zip_longest(
                *([rows * chance for chance in expected.made] for rows, expected in drafting), fillvalue=0
            )
            pass_rows = [sum(rows) for rows in by_pass]
            passes = sum(1 - (1 - min(1, rows / draft_rows)) ** draft_rows for rows in pass_rows)
            draft = DraftLoad(passes, sum(pass_rows), sum(pass_rows) * context)
            tokens_a_row = 1 + sum(rows * expected.accepted for rows, expected in drafting) / draft_rows
            catch_up_s = offers.catch_up_s * tokens_a_row
        load = plain.with_proposals(proposals, proposals * context, draft)
        accepted = sum(rows * expected.accepted for _, rows, expected in yields)
        yield Choice(offers, floor, load, accepted, price(load) + catch_up_s)


def best_choice(candidates: Iterator[Choice], rows: float, plain_s: float) -> Choice | None:
    """Returns the choice with the most tokens a second, or None if none beats the plain step, which takes `plain_s`."""
    best = None
    best_rate = rows / plain_s
    for choice in candidates:
        rate = (rows + choice.accepted) / (plain_s + CAUTION * (choice.seconds - plain_s))
        if rate > best_rate:
            best = choice
            best_rate = rate
    return best


def break_even_chance(plain: StepLoad, plain_s: float, price: Price) -> float:
    """Returns the chance to be accepted at which the first few proposals of a step just repay their verification."""
    proposals = max(1, plain.rows / 4)
    added_s = price(plain.with_proposals(proposals, proposals * plain.row_pairs / plain.rows)) - plain_s
    return added_s / proposals * plain.rows / plain_s
