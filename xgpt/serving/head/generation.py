"""One request inside the head: its tokens so far, when it ends, and what its client has yet to get."""

import hashlib
import secrets
from collections import Counter
from collections.abc import Callable, Set

from xgpt.batching.steps import SequenceState
from xgpt.core.errors import Error
from xgpt.core.request import Completion, FinishReason, Request, Score
from xgpt.planning.online.lengths import Course
from xgpt.serving.tokenization.detokenizer import Detokenizer
from xgpt.transport.stage_messages import Logprobs, Sampling

_NOT_A_NUMBER = "the model's output is not a number; check the weights, or try --dtype float32"


class Generation:
    """The head calls `notify` after each new token, and after an error."""

    def __init__(
        self,
        request: Request,
        prompt: list[int],
        limit: int,
        end_tokens: Set[int],
        detokenizer: Detokenizer | None,
        sequence: SequenceState,
        arrived_s: float,
        scores_prompt: bool = False,
    ) -> None:
        self.sequence = sequence
        self.course = Course(sequence, len(prompt), limit, arrived_s)
        self.tokens = list(prompt)
        self.finish_reason: FinishReason | None = None
        self.error: Error | None = None
        self._seen = Counter[int]() if request.presence_penalty or request.frequency_penalty else None  # in the output
        self.is_plain = request.temperature == 0 and request.logprobs is None and self._seen is None
        self.unscored = range(1, len(prompt) if scores_prompt else 1)  # positions in the prompt
        self.first_s = self.latest_s = self.previous_s = arrived_s  # of its tokens
        self.notify: Callable[[], object] = lambda: None
        self._request, self._detokenizer = request, detokenizer
        self._end = len(prompt) + limit
        self.stop_tokens = {*request.stop_token_ids, *(() if request.ignore_eos else end_tokens)}
        self._seed = secrets.randbits(64) if request.seed is None else request.seed
        # Not yet taken:
        self._first = len(prompt)
        self._text: list[str] = []
        self._logprobs: list[Logprobs] = []
        self._scores: list[Score] = []

    @property
    def ended(self) -> bool:
        return self.finish_reason is not None or self.error is not None

    @property
    def most_tokens(self) -> int:
        """That it may keep in KV."""
        return self._end - 1

    @property
    def foreseeable(self) -> int:
        """How many of its next tokens can be sampled before the head has seen any of them."""
        return self._end - len(self.tokens) if self._seen is None else 1

    def sampling(self, row: int, ahead: int = 0) -> Sampling:
        """The draw depends on seed and position alone: not on the batch, the schedule or a recomputation."""
        digest = hashlib.blake2b(f"{self._seed}:{len(self.tokens) + ahead}".encode(), digest_size=8).digest()
        request, seen = self._request, self._seen or dict[int, int]()
        return Sampling(
            row=row,
            temperature=request.temperature,
            top_p=request.top_p,
            top_k=request.top_k,
            draw=int.from_bytes(digest),
            logprobs=request.logprobs,
            penalized=list(seen),
            penalties=[request.presence_penalty + request.frequency_penalty * count for count in seen.values()],
        )

    def scoring(self, row: int, position: int) -> Sampling:
        given, top = self.tokens[position], self._request.logprobs or 0
        return Sampling(row=row, temperature=0, top_p=1, top_k=0, draw=0, logprobs=top, given=given)

    def score(self, found: Logprobs | None) -> None:
        """For the first position that is still unscored."""
        self.unscored = self.unscored[1:]
        if found:
            self._scores.append(Score(chosen=found.chosen, top=found.top))
        else:
            self.error = Error(_NOT_A_NUMBER)

    def add(self, token: int, logprobs: Logprobs | None, now_s: float) -> None:
        if token < 0:
            self.error = Error(_NOT_A_NUMBER)
            return
        if len(self.tokens) == self.course.prompt:
            self.first_s = now_s
        self.tokens.append(token)
        self.previous_s, self.latest_s = self.latest_s, now_s
        if self._seen is not None:
            self._seen[token] += 1
        if logprobs:
            self._logprobs.append(logprobs)
        if token in self.stop_tokens:
            self.finish_reason = "stop"
        elif self._detokenizer:
            self._text.append(self._detokenizer.add(token))
        if len(self.tokens) == self._end:
            self.finish_reason = self.finish_reason or "length"
        if self._detokenizer:
            if self.finish_reason:
                self._text.append(self._detokenizer.finish())
            if self._detokenizer.stopped:
                self.finish_reason = "stop"

    def take_scores(self) -> list[Score]:
        scores, self._scores = self._scores, []
        return scores

    def take(self) -> Completion:
        """All output since the last call. A slow reader gets fewer, larger chunks."""
        if self.error:
            raise self.error
        arrived_s, wanted = self.course.arrived_s, self._request.logprobs
        started_s = self.sequence.started_s or arrived_s
        chunk = Completion(
            text="".join(self._text),
            token_ids=self.tokens[self._first :],
            finish_reason=self.finish_reason,
            latency_s=self.latest_s - started_s,
            queue_s=started_s - arrived_s,
            logprobs=None if wanted is None else [entry.chosen for entry in self._logprobs],
            top_logprobs=[entry.top for entry in self._logprobs] if wanted else None,
        )
        self._first, self._text, self._logprobs = len(self.tokens), [], []
        return chunk
