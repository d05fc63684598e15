"""Workload-aware allocation (ExeGPT, section 4.1): one pipeline encodes while another decodes."""

from xgpt.batching.policies.intake import Intake
from xgpt.batching.policies.policy import Policy
from xgpt.batching.steps import Step


class WAA(Policy):
    """Feeds both pipelines independently. WAA-C and WAA-M batch alike, and differ only in their layouts.

    A request is admitted to the decoder, and gets its pages there, before it is encoded. So a hand-over never waits
    for room, and a full decoder holds the encoder back.
    """

    def next_step(self, now_s: float) -> Step | None:
        return self._decode_step(now_s) or self._encode_step(now_s)

    def _decode_step(self, now_s: float) -> Step | None:
        queues = self.queues
        if not queues.ready or queues.decodes_in_flight >= self.schedule.micro_batches:
            return None
        decode_steps = (step for step in queues.in_flight.values() if isinstance(step, Step) and not step.prompts)
        decoding = len(queues.ready) + sum(len(step.sequences) for step in decode_steps)
        return queues.issue([], queues.take_ready(self.micro_batch_size(decoding)), now_s)

    def _encode_step(self, now_s: float) -> Step | None:
        queues = self.queues
        stages = len(self.schedule.encoder_stages)
        # Prompts differ in length, so a pipeline stays full only with one step to spare.
        max_in_flight = stages + 1 if stages > 1 else stages
        if queues.encodes_in_flight >= max_in_flight:
            return None
        if not queues.encoding and queues.waiting and len(queues.running) < self.schedule.decode_batch:
            Intake(self.schedule, queues).admit()
        return queues.issue(queues.whole_prompts(), [], now_s)
