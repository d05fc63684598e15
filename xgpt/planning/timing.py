"""How long a step keeps each stage of a layout busy."""

from collections.abc import Mapping

from xgpt.core.layout import Layout, encoder_shares
from xgpt.core.memory import Memory
from xgpt.core.model import DTYPE_BYTES
from xgpt.planning.costs import Costs, Load


class Timing:
    """Messages and the head run on the workers' own cores, so their time counts as a stage's busy time."""

    def __init__(self, memory: Memory, layout: Layout, costs: Mapping[int, Costs]) -> None:
        """`costs` is by tensor-parallel degree."""
        spec, self.layout = memory.spec, layout
        self.has_encoder = spec.encoder_layers > 0
        self._decoding = self._encoding = [(stage.layers, costs[stage.tp]) for stage in layout.stages]
        if layout.encoder_stages:
            self._encoding = [(stage.layers, costs[stage.tp]) for stage in layout.encoder_stages]
        elif self.has_encoder:
            shares = encoder_shares(spec, layout.stages)
            self._encoding = [(share, own) for share, (_, own) in zip(shares, self._decoding, strict=True)]
        self._sends_kv = bool(layout.encoder_stages) and not self.has_encoder
        # One layer's KV of a token, in activations of a token.
        self._kv_size = 2 * spec.kv_heads * spec.head_size * DTYPE_BYTES[memory.dtype] / (4 * spec.hidden)

    def step(self, load: Load) -> list[float]:
        """For the stages that the step passes: under WAA, the encoder's if it holds prompts."""
        times: list[float] = []
        last, layer_s, transfer_s = None, 0.0, 0.0
        stages = self._encoding if load.prompt_tokens else self._decoding
        for layers, costs in stages:
            if costs is not last:
                last, layer_s = costs, costs.layer_s(load)
                transfer_s = costs.transfer_s(load.tokens) if len(stages) > 1 else 0
            times.append(layers * layer_s + (transfer_s if times else costs.turn_s(load.requests)))
            if self._sends_kv and load.prompt_tokens:
                times[-1] += self._kv_side_s(layers, costs, load.prompt_tokens)
        if load.outputs:
            times[-1] += stages[-1][1].output_s(load.outputs)
        return times

    def _kv_side_s(self, layers: int, costs: Costs, tokens: float) -> float:
        return (layers * costs.handover_s(tokens) + costs.transfer_s(tokens * layers * self._kv_size)) / 2

    def handover(self, tokens: float) -> list[float]:
        """For each decoding stage."""
        if self.has_encoder:
            return [layers * costs.handover_s(tokens) + costs.transfer_s(tokens) for layers, costs in self._decoding]
        return [self._kv_side_s(layers, costs, tokens) if self._sends_kv else 0.0 for layers, costs in self._decoding]
