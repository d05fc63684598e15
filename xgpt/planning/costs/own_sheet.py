"""Fits a device sheet to a profile that was measured on GPUs, so that other models and counts can be planned for."""

from collections.abc import Callable, Mapping

from scipy.optimize import nnls

from xgpt.batching.load import StepLoad, attention_pairs
from xgpt.core.device import GPU, GPU_PAGE_TOKENS
from xgpt.core.model import ModelSpec
from xgpt.planning.costs.fitting import ATTENTION_CONSTANTS, TimingSeries, fit, with_constants
from xgpt.planning.costs.profile import Profile, Times
from xgpt.planning.costs.roofline import VALUE_BYTES, SheetCosts
from xgpt.planning.costs.sheet import Sheet, read_cluster

_START = "a40"  # the fit starts from this sheet, which also lends the links that were not measured
_MAX_FACTOR = 10_000
_PRODUCT_CONSTANTS = ["compute.flops", "compute.weight_bytes_per_s", "compute.knee", "compute.kernel_s"]


def _series(
    kind: str, spec: ModelSpec, degree: int, table: Mapping[int, float], price: Callable[[SheetCosts, int], float]
) -> TimingSeries:
    def predict(sheet: Sheet) -> list[float]:
        costs = SheetCosts(sheet, spec, degree)
        return [price(costs, size) for size in table]

    return TimingSeries(kind, None, list(table.values()), predict)


def _with_products(sheet: Sheet, spec: ModelSpec, degree: int, times: Times) -> Sheet:
    """A profile times whole layers, so the elementwise kernels are taken to move values as fast as weights are read."""
    layers = _series("dense layers", spec, degree, times.dense_s, SheetCosts.dense_s)
    output = _series("output head", spec, degree, times.output_s, SheetCosts.output_s)

    def tied(sheet: Sheet) -> Sheet:
        return with_constants(sheet, {"compute.elementwise_bytes_per_s": sheet.compute.weight_bytes_per_s})

    def with_tied_rates(series: TimingSeries) -> TimingSeries:
        return series._replace(predict=lambda sheet: series.predict(tied(sheet)))

    return tied(fit(sheet, _PRODUCT_CONSTANTS, [with_tied_rates(layers), with_tied_rates(output)], _MAX_FACTOR))


def _with_attention(sheet: Sheet, spec: ModelSpec, degree: int, times: Times) -> Sheet:
    points = [
        (StepLoad(count, 0, prompt_tokens=count * length, prompt_pairs=count * attention_pairs(0, length)), seconds)
        for count, length, seconds in times.encode_attention_s
    ]
    points += [
        (StepLoad(count, 0, count, count * length), seconds) for count, length, seconds in times.decode_attention_s
    ]
    by_index = {index: seconds for index, (_, seconds) in enumerate(points)}
    series = _series("attention", spec, degree, by_index, lambda costs, index: costs.attention_s(points[index][0]))
    return fit(sheet, ATTENTION_CONSTANTS, [series], _MAX_FACTOR)


def _with_host(sheet: Sheet, times: Times) -> Sheet:
    terms = [[1 / seconds, requests / seconds] for requests, seconds in times.turn_s.items()]
    (step_s, request_s), _ = nnls(terms, [1.0] * len(terms))
    return with_constants(sheet, {"compute.step_s": step_s, "compute.request_s": request_s})


def _with_links(sheet: Sheet, spec: ModelSpec, profile: Profile) -> Sheet:
    all_times = [(degree, times) for split in profile.splits.values() for degree, times in split.items()]
    token_bytes = VALUE_BYTES * spec.hidden
    sums = [
        _series("sums", spec, degree, times.sum_s, lambda costs, tokens: costs.sum_s(tokens * token_bytes))
        for degree, times in all_times
        if times.sum_s
    ]
    sends = [
        _series("sends", spec, degree, times.transfer_s, SheetCosts.transfer_s)
        for degree, times in all_times
        if times.transfer_s
    ]
    if sums:
        sheet = fit(sheet, ["inside.sum_s", "inside.sum_bytes_per_s"], sums, _MAX_FACTOR)
    return fit(sheet, ["inside.send_s", "inside.send_bytes_per_s"], sends, _MAX_FACTOR) if sends else sheet


def sheet_of(profile: Profile, spec: ModelSpec, gpus: tuple[GPU, ...], engine: str) -> Sheet:
    """Returns the sheet of these GPUs. The profile must be of 16-bit weights, and `spec` the model that it timed."""
    traits = {
        "name": gpus[0].name.removeprefix("NVIDIA ")[:40],
        "basis": "measured",
        "engine": engine,
        "machine_devices": len(gpus),
        "memory": min(gpu.total_bytes for gpu in gpus),
        "page_tokens": GPU_PAGE_TOKENS,
    }
    sheet = with_constants(read_cluster(_START).model_copy(update=traits), {"compute.int8_speed": 1})
    split = profile.splits[max(profile.splits)]
    degree = min(split)
    times = split[degree]
    sheet = _with_attention(_with_products(sheet, spec, degree, times), spec, degree, times)
    return _with_links(_with_host(sheet, times), spec, profile)
