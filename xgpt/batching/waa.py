"""Workload-aware allocation (ExeGPT, section 4.1): an encoder and a decoder pipeline that run freely."""

from xgpt.batching.intake import Intake
from xgpt.batching.policy import Policy
from xgpt.batching.steps import Step


class WAA(Policy):
    """WAA-C and WAA-M differ only in their layouts.

    A request gets its place and its pages in the decoder before it is encoded. So a hand-over never waits for room,
    and a full decoder holds the encoder back.
    """

    def next_step(self, now_s: float) -> Step | None:
        queues, schedule = self.queues, self.schedule
        if queues.ready and queues.decodes < schedule.micro_batches:
            flying = (step for step in queues.in_flight.values() if isinstance(step, Step) and not step.prompts)
            decoding = len(queues.ready) + sum(len(step.sequences) for step in flying)
            if step := queues.issue([], queues.take_ready(self.share(decoding)), now_s):
                return step
        # Prompts differ in length, so a pipeline needs one step to spare.
        if queues.encodes >= (stages := len(schedule.encoder_stages)) + (stages > 1):
            return None
        if not queues.encoding and queues.waiting and len(queues.running) < schedule.decode_batch:
            Intake(schedule, queues).admit()
        return queues.issue(queues.whole_prompts(), [], now_s)
