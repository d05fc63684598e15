"""Compares what the tokens of several clusters cost."""

from dataclasses import asdict, dataclass

from xgpt.core.units import figure
from xgpt.planning.costs.sheet import Sheet
from xgpt.planning.search.planner import Plan
from xgpt.report.explanation import Table


@dataclass(frozen=True)
class ClusterOffer:
    """Holds one cluster's plan, or the reason why it has none."""

    sheet: Sheet
    devices: int  # all of them are paid for, even idle ones; 0 if no number suffices
    device_dollars_per_hour: float | None
    plan: Plan | None = None
    refusal: str | None = None

    @property
    def label(self) -> str:
        return f"{self.devices} x {self.sheet.name}" if self.devices else self.sheet.name

    @property
    def dollars_per_hour(self) -> float | None:
        return self.devices * self.device_dollars_per_hour if self.device_dollars_per_hour and self.devices else None

    @property
    def dollars_per_million_output_tokens(self) -> float | None:
        """The whole cost, charged to the output tokens that are served: at the rate, or else with a full queue."""
        if not (self.plan and self.dollars_per_hour):
            return None
        return 1e6 * self.dollars_per_hour / (3600 * self.plan.best.predicted.output_tokens_per_s)

    @property
    def dollars_per_million_tokens(self) -> float | None:
        """The same cost, charged to input and output tokens alike."""
        if not (self.plan and self.dollars_per_million_output_tokens):
            return None
        workload = self.plan.problem.workload
        output_share = float(workload.outputs.sum() / (workload.inputs.sum() + workload.outputs.sum()))
        return self.dollars_per_million_output_tokens * output_share


def sheet_json(sheet: Sheet, devices: int) -> dict[str, object]:
    return {"name": sheet.name, "devices": devices or None, "basis": sheet.basis, "engine": sheet.engine}


def offer_json(offer: ClusterOffer) -> dict[str, object]:
    best = offer.plan.best if offer.plan else None
    return sheet_json(offer.sheet, offer.devices) | {
        "dollars_per_hour": offer.dollars_per_hour,
        "dollars_per_million_tokens": offer.dollars_per_million_tokens,
        "dollars_per_million_output_tokens": offer.dollars_per_million_output_tokens,
        "schedule": best.schedule.model_dump(mode="json") if best else None,
        "predicted": asdict(best.predicted) if best else None,
        "refusal": offer.refusal,
    }


def offers_table(offers: list[ClusterOffer]) -> Table:
    header = ("simulated", "sheet", "engine", "$/hour", "$/M tokens", "$/M output")
    rows: list[tuple[object, ...]] = []
    for offer in offers:
        costs = (offer.dollars_per_hour, offer.dollars_per_million_tokens, offer.dollars_per_million_output_tokens)
        predicted = offer.plan.best.predicted if offer.plan else None
        figures = (predicted.capacity_rps, predicted.latency_s) if predicted else (None, None)
        rows.append((offer.label, offer.sheet.basis, offer.sheet.engine, *map(figure, costs + figures)))
    return Table((*header, "capacity", "p99, s"), rows)


def remarks(offers: list[ClusterOffer]) -> list[str]:
    """Returns the sentences that follow the table. The best offer is the first."""
    best = offers[0]
    if best.dollars_per_million_tokens:
        sentences = [f"The cheapest is {best.label}, at ${figure(best.dollars_per_million_tokens)} a million tokens."]
    else:
        sentences = [f"{best.label} serves most for each device. Give each a --price to compare their costs."]
    sentences += [f"{offer.label} is out: {offer.refusal}." for offer in offers if offer.refusal]
    if best.dollars_per_hour:
        sentences += [f"{offer.label} has no --price." for offer in offers if offer.plan and not offer.dollars_per_hour]
    if len({offer.sheet.engine for offer in offers}) > 1:
        sentences.append("The sheets assume different engines. With --emit vllm, all are planned for under vLLM.")
    return sentences
