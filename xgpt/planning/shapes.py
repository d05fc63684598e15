"""The ways to arrange workers into replicas, sides and tensor-parallel groups that the pins allow."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Layout, Stage, even_shares
from xgpt.core.model import ModelSpec
from xgpt.core.schedule import CONTROLS, Policy, applies, is_waa
from xgpt.core.settings import Pins

MOST_DEGREE = 8  # unless a higher one is pinned


class Shape(NamedTuple):
    """A layout before its layers are placed: the degree of each stage."""

    replicas: int
    encoder: tuple[int, ...]
    decoder: tuple[int, ...]

    def layout(self, encoder_layers: tuple[int, ...], layers: tuple[int, ...]) -> Layout:
        encoder, decoder = (
            tuple(Stage(layers=count, tp=degree) for count, degree in zip(*side, strict=True))
            for side in ((encoder_layers, self.encoder), (layers, self.decoder))
        )
        return Layout(replicas=self.replicas, encoder_stages=encoder, stages=decoder)

    def even_layout(self, spec: ModelSpec) -> Layout:
        encoder_layers = even_shares(spec.encoder_layers or spec.layers, len(self.encoder))
        return self.layout(encoder_layers, even_shares(spec.layers, len(self.decoder)))


def pinned_controls(pins: Pins) -> list[str]:
    """Those that only some policies have."""
    return sorted({name for names in CONTROLS.values() for name in names if getattr(pins, name)})


def policies(spec: ModelSpec, pins: Pins) -> list[Policy]:
    """Pinning a variable leaves the policies that have it."""
    if pins.policy:
        return [pins.policy]
    wanted = pinned_controls(pins)
    if not (found := [p for p, names in CONTROLS.items() if applies(p, spec) and set(wanted) <= set(names)]):
        flags = " and ".join("--" + name.replace("_", "-") for name in wanted)
        raise InvalidRequest(f"no policy for this model has {flags}")
    return found


def shapes(spec: ModelSpec, workers: int, pins: Pins) -> Iterator[Shape]:
    two_sided = {is_waa(policy) for policy in policies(spec, pins)}
    for replicas in [pins.replicas] if pins.replicas else range(1, workers + 1):
        each, rest = divmod(workers, replicas)
        if rest:
            continue
        for degree, encoding in product(_degrees(spec, each, pins), range(each)):
            if (encoding > 0) not in two_sided:
                continue
            for groups in _groups((encoding, each - encoding), degree, pins):
                encoder, decoder = (
                    (degree,) * count + (1,) * (side - degree * count)
                    for side, count in zip((encoding, each - encoding), groups, strict=True)
                )
                fits = len(decoder) <= spec.layers and len(encoder) <= (spec.encoder_layers or spec.layers)
                if fits and pins.stages in (None, len(encoder) + len(decoder)):
                    yield Shape(replicas, encoder, decoder)


def _degrees(spec: ModelSpec, workers: int, pins: Pins) -> list[int]:
    """Each costs profiling time: the powers of two, and those that divide the workers."""
    if pins.degree:
        return [pins.degree]
    most = min(workers, spec.most_degree, MOST_DEGREE)
    return [degree for degree in range(1, most + 1) if degree.bit_count() == 1 or workers % degree == 0]


def _groups(sides: tuple[int, int], degree: int, pins: Pins) -> list[tuple[int, int]]:
    """How many tensor-parallel groups the encoder and the decoder may have."""
    most = [side // degree for side in sides]
    if degree == 1:
        return [(0, 0)]
    if not pins.degree:
        counts = (sorted({0, min(1, count), count // 2, count}) for count in most)
        return [(encoder, decoder) for encoder, decoder in product(*counts) if encoder or decoder]
    total = (pins.parallel_devices or sum(sides)) // degree
    return [(encoder, total - encoder) for encoder in range(most[0] + 1) if total and 0 <= total - encoder <= most[1]]
