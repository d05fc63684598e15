"""Holds the makers' figures for each card, and estimates a sheet from them and from the nearest measured card."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from xgpt.planning.costs.fitting import get_constant, with_constants
from xgpt.planning.costs.sheet import Sheet


class Card(NamedTuple):
    """Holds figures from a maker's data sheet."""

    name: str
    flops: float  # of dense products of 16-bit values, summed in 32 bits
    bytes_per_s: float
    memory_gib: float  # as a program sees it, after error correction has taken its part
    has_hbm: bool
    link_bytes_per_s: float  # to the other cards of a machine, in each direction
    has_fp8: bool
    network_gbps: int  # of each adapter in a usual machine
    adapters: int


_PCIE_4 = 32e9
_PCIE_5 = 64e9

# By the names that --cluster takes.
CARDS = {
    "a100-80gb": Card("A100-80GB", 312e12, 2039e9, 80, True, 300e9, False, 200, 8),
    "a10g": Card("A10G", 70e12, 600e9, 22, False, _PCIE_4, False, 100, 1),
    "a40": Card("A40", 150e12, 696e9, 45, False, _PCIE_4, False, 100, 1),
    "b200": Card("B200", 2250e12, 7700e9, 178, True, 900e9, True, 400, 8),
    "h100-80gb": Card("H100-80GB", 989e12, 3350e9, 80, True, 450e9, True, 400, 8),
    "h200": Card("H200", 989e12, 4800e9, 140, True, 450e9, True, 400, 8),
    "l4": Card("L4", 121e12, 300e9, 22, False, _PCIE_4, True, 100, 1),
    "l40s": Card("L40S", 362e12, 864e9, 44.5, False, _PCIE_4, True, 100, 1),
    "mi300x": Card("MI300X", 1307e12, 5300e9, 192, True, 448e9, True, 400, 8),
    "rtx4090": Card("RTX 4090", 165e12, 1008e9, 23.5, False, _PCIE_4, True, 100, 1),
    "rtxpro6000": Card("RTX PRO 6000", 500e12, 1597e9, 95, False, _PCIE_5, True, 100, 1),
}
_EIGHT_BIT_SPEED = 2.0  # the makers' ratio of 8-bit to 16-bit arithmetic; some cards claim more for int8
_CONSTANTS_BY_FIGURE = {
    "flops": ["compute.flops", "compute.attention_flops"],
    "bytes_per_s": ["compute.weight_bytes_per_s", "compute.elementwise_bytes_per_s", "compute.kv_bytes_per_s"],
    "link_bytes_per_s": ["inside.send_bytes_per_s", "inside.sum_bytes_per_s"],
}


def nearest(card: Card, others: Iterable[str]) -> str:
    """Returns the card with the same kind of memory that differs least, in the ratios of arithmetic and bandwidth."""

    def distance(name: str) -> tuple[bool, float]:
        other = CARDS[name]
        ratios = (other.flops / card.flops, other.bytes_per_s / card.bytes_per_s)
        return other.has_hbm != card.has_hbm, math.hypot(*map(math.log, ratios))

    return min(others, key=distance)


def described_as(sheet: Sheet, card: Card) -> Sheet:
    """Returns the sheet with those of the card's figures that need no timing."""
    sheet = with_constants(
        sheet, {"compute.int8_speed": _EIGHT_BIT_SPEED, "compute.fp8_speed": _EIGHT_BIT_SPEED if card.has_fp8 else 1}
    )
    between = sheet.between.model_copy(update={"adapters": card.adapters})
    return sheet.model_copy(update={"name": card.name, "memory": int(card.memory_gib * 2**30), "between": between})


def estimated(card: Card, donor_card: Card, donor: Sheet) -> Sheet:
    """Returns a sheet that reaches the same shares of its maker's figures as the donor's does, with the same delays."""
    rates = {
        name: get_constant(donor, name) * getattr(card, figure) / getattr(donor_card, figure)
        for figure, names in _CONSTANTS_BY_FIGURE.items()
        for name in names
    }
    return described_as(with_constants(donor, rates), card).model_copy(update={"basis": "estimated"})
