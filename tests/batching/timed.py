"""One worker that verifies real proposals step by step, on made-up answers and a cost model's clock."""

import random
from dataclasses import dataclass

from xgpt.batching.batcher import Batcher
from xgpt.batching.load import load_of
from xgpt.batching.speculation.speculator import Speculator
from xgpt.batching.steps import Step
from xgpt.planning.workloads.acceptance import SampleText

WRONG = 10**6  # no answer has this token


@dataclass
class Script:
    """A request's tokens, and at each position the draft model's confidence and whether it is right."""

    text: SampleText
    confidences: list[float]
    is_right: list[bool]


def script(prompt, output, rng, draft_rate=0.0, quoted=0.0):
    """The answer quotes runs of the prompt for about the share `quoted`. A draft that is never right is still sure."""
    tokens = rng.sample(range(50_000), prompt)
    while len(tokens) < prompt + output:
        start = rng.randrange(prompt)
        run = tokens[start : start + rng.randint(2, 30)]
        tokens += run if rng.random() < quoted else rng.sample(range(50_000), len(run))
    confidences = [rng.betavariate(1.2 * draft_rate, 1.2 * (1 - draft_rate)) if draft_rate else 0.9 for _ in tokens]
    is_right = [draft_rate > 0 and rng.random() < confidence for confidence in confidences]
    return Script(SampleText(tokens[: prompt + output], prompt), confidences, is_right)


def scripts(workload, **rates):
    rng = random.Random(0)
    return [script(prompt, output, rng, **rates) for prompt, output in workload.sample]


class TimedRun:
    """Runs the scripts as one job, on a layout of one stage."""

    def __init__(self, problem, schedule, all_scripts, backoff=None, max_tokens=2048):
        self.speculator = Speculator(4096 if problem.memory.draft else 0)
        self.now_s = 0.0
        self.latencies_s = []
        self._timing = problem.timing(schedule)
        self._timing.allows_multi_step = False
        self._batcher = Batcher(schedule, problem.memory.pool(schedule), speculator=self.speculator)
        self._batcher.set_timing(self._timing, backoff)
        self._open = {}
        for one in all_scripts:
            sequence = self._batcher.add(one.text.prompt_tokens, max_output_tokens=max_tokens)
            self._open[sequence] = (one, one.text.tokens[: one.text.prompt_tokens])
            self.speculator.add_request(sequence, self._open[sequence][1])
        while self._open:
            for work in self._batcher.poll(self.now_s):
                if isinstance(work, Step):
                    self._run(work)
                self._gain(self._batcher.complete(work.id))
        self.throughput_rps = len(all_scripts) / self.now_s

    def _run(self, step):
        probabilities = [[] for _ in step.sequences]
        for row, _, end, limit, min_confidence, doubt in step.drafts:
            one, _ = self._open[step.sequences[row]]
            confidence = 1.0
            for position in range(end, min(end + limit, len(one.text.tokens))):
                step.proposals[row].append(one.text.tokens[position] if one.is_right[position] else WRONG)
                probabilities[row].append(one.confidences[position])
                confidence *= max(0, 1 - doubt * (1 - one.confidences[position]))
                if confidence < min_confidence:
                    break
        self.now_s += sum(self._timing.step(load_of(step)))
        if step.proposals:
            sampled = []
            for sequence, proposals in zip(step.sequences, step.proposals, strict=True):
                following = self._open[sequence][0].text.tokens[sequence.known :] + [0] * len(proposals)
                sampled += following[: 1 + len(proposals)]
            for gained in self._batcher.verify(step.id, step.proposals, sampled, probabilities):
                self._gain(gained)

    def _gain(self, gained):
        for _, sequence in gained:
            one, tokens = self._open[sequence]
            tokens.append(one.text.tokens[len(tokens)])
            if len(tokens) == len(one.text.tokens):
                self.latencies_s.append(self.now_s - sequence.started_s)
                self._batcher.remove(sequence)
                del self._open[sequence]
