"""Plans for several clusters, and finds the one whose tokens cost least."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path

from xgpt.core.errors import InvalidRequest, NoSchedule
from xgpt.core.settings import Settings
from xgpt.planning.costs.sheet import Sheet, name_and_count, plain_name, read_cluster, sheet_file
from xgpt.planning.search.planner import Plan
from xgpt.report.prices import ClusterOffer
from xgpt.serving.deployment.cluster import Cluster

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Comparison:
    """Holds an offer for each cluster, the best first, and what is needed to explain the best in full."""

    offers: list[ClusterOffer]
    cluster: Cluster
    plan: Plan


def _names_of(cluster: str, sheet: Sheet) -> set[str]:
    """Returns the names by which --price may refer to a cluster."""
    names = {name_and_count(cluster)[0], sheet.name}
    if path := sheet_file(cluster):
        names |= {path.name, path.stem}
    return set(map(plain_name, names))


def _prices_by_cluster(settings: Settings) -> dict[str, float]:
    names = {cluster: _names_of(cluster, read_cluster(cluster)) for cluster in settings.clusters}
    prices: dict[str, float] = {}
    for name, dollars in settings.price.items():
        spellings = {plain_name(name), plain_name(Path(name).name)}
        priced = [cluster for cluster in settings.clusters if spellings & names[cluster]]
        if not priced:
            log.warning("--price %s is for no --cluster, and is ignored; write the device's name without a count", name)
        for cluster in priced:
            if prices.setdefault(cluster, dollars) != dollars:
                raise InvalidRequest(f"--cluster {cluster} has two prices")
    return prices


def _rank(offer: ClusterOffer) -> tuple[bool, float, float]:
    """Puts the cheapest first. Without prices, the one that serves most for each device leads."""
    per_device_rps = offer.plan.best.predicted.throughput_rps / offer.devices if offer.plan else 0
    return not offer.plan, offer.dollars_per_million_tokens or math.inf, -per_device_rps


def compare(settings: Settings, *, exhaustive: bool = False) -> Comparison:
    """Plans for each --cluster. One without a count gets the fewest devices that suffice.

    Raises `NoSchedule` or `InvalidRequest`, with the reason of each, if none meets the bounds.
    """
    prices = _prices_by_cluster(settings)
    clusters = {name: Cluster(settings.model_copy(update={"cluster": name})) for name in settings.clusters}
    results: list[tuple[ClusterOffer, Cluster]] = []
    errors = []
    for name, cluster in clusters.items():
        log.info("planning for %s", name)
        count = cluster.devices
        try:
            plan = cluster.plan_as_given(exhaustive=exhaustive)
        except (NoSchedule, InvalidRequest) as error:
            errors.append(error)
            results.append((ClusterOffer(cluster.sheet, count, prices.get(name), refusal=str(error)), cluster))
        else:
            results.append((ClusterOffer(cluster.sheet, cluster.devices, prices.get(name), plan), cluster))
    results.sort(key=lambda result: _rank(result[0]))
    best, best_cluster = results[0]
    if not best.plan:
        error_type = NoSchedule if any(isinstance(error, NoSchedule) for error in errors) else InvalidRequest
        raise error_type("; ".join(f"{name}: {error}" for name, error in zip(clusters, errors, strict=True)))
    return Comparison([offer for offer, _ in results], best_cluster, best.plan)
