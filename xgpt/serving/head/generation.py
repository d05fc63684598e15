"""One request inside the head: its tokens so far, when it ends, and what its client has yet to get."""

from xgpt.batching.steps import SequenceState
from xgpt.core.errors import Error, InvalidRequest
from xgpt.core.request import Completion, FinishReason, Score
from xgpt.planning.online.lengths import RequestStats, request_stats
from xgpt.serving.head.events import EventSource
from xgpt.serving.head.page_keys import PageKeys
from xgpt.serving.head.preparation import PreparedRequest
from xgpt.serving.head.sampling import SamplingState
from xgpt.serving.tokenization.replies.parser import ReplyParts
from xgpt.transport.client_messages import OutputDetails
from xgpt.transport.stage_messages import Logprobs, Sampling

_NOT_A_NUMBER = "the model's output is not a number; check the weights, or try --dtype float32"


class Generation:
    """Collects a request's output until its client takes it. `updated` fires after new tokens and after an error."""

    def __init__(self, prepared: PreparedRequest, sequence: SequenceState, page_keys: PageKeys | None = None) -> None:
        request = prepared.request
        prompt = prepared.prompt
        self.sequence = sequence  # the batcher's record, which only the head's own modules use
        self.updated = EventSource[[]]()
        self.tokens = [*prompt, *prepared.resumed_tokens]  # the prompt and the output
        self.finish_reason: FinishReason | None = None
        self.error: Error | None = None
        self.stop_tokens = prepared.stop_tokens
        self.constraint = prepared.constraint
        # The prompt's positions that still need a score.
        self.unscored = range(1, len(prompt) if prepared.scores_prompt else 1)

        self.arrived_s = sequence.arrived_s
        self.first_token_s = self.arrived_s
        self.previous_token_s = self.arrived_s
        self.latest_token_s = self.arrived_s

        self.sampling = SamplingState(
            request, prompt, sequence.encoder_tokens, self.stop_tokens, self.constraint, prepared.first_token
        )
        for token in prepared.resumed_tokens:
            self.sampling.add(token)
        self._request = request
        self._reply = prepared.reply
        self._page_keys = page_keys
        self._max_length = len(prompt) + int(sequence.max_output_tokens)

        self._first_length = len(self.tokens)
        self._taken_tokens = len(self.tokens)
        self._untaken_logprobs: list[Logprobs] = []
        self._untaken_scores: list[Score] = []

    @property
    def ended(self) -> bool:
        return self.finish_reason is not None or self.error is not None

    @property
    def started_s(self) -> float | None:
        """When encoding began, or None while the request has never been admitted."""
        return self.sequence.started_s

    @property
    def output_tokens(self) -> int:
        return len(self.tokens) - self.sequence.prompt_tokens

    @property
    def new_tokens(self) -> int:
        """The output that this server has made, which leaves out what a resumed request came with."""
        return len(self.tokens) - self._first_length

    @property
    def stats(self) -> RequestStats:
        return request_stats(self.sequence)

    @property
    def needed_kv_tokens(self) -> int:
        """The size of the smallest KV pool in which the request gets what it asked for.

        Without `max_tokens` it asked only for a first token. The KV of the last token is never computed.
        """
        if self._request.max_tokens:
            return self._max_length - 1
        return 0 if self.output_tokens else self.sequence.prompt_tokens

    def fit_into(self, pool_tokens: int) -> None:
        """Lowers the limit on output to what a KV pool holds. If the output has reached that, the request ends."""
        self._max_length = min(self._max_length, pool_tokens + 1)
        if len(self.tokens) < self._max_length:
            self.sequence.max_output_tokens = self._max_length - self.sequence.prompt_tokens
            return
        self._finish("length")

    def scoring(self, row: int, position: int) -> Sampling:
        """Returns the entry that asks for the log-probability of the prompt's token at `position`."""
        top = self._request.logprobs or 0
        return Sampling(row=row, temperature=0, top_p=1, top_k=0, draw=0, logprobs=top, given=self.tokens[position])

    def add_score(self, logprobs: Logprobs | None) -> None:
        """Records the score of the first unscored prompt token. None means that the logits were not numbers."""
        self.unscored = self.unscored[1:]
        if logprobs:
            self._untaken_scores.append(Score(chosen=logprobs.chosen, top=logprobs.top))
        else:
            self.error = Error(_NOT_A_NUMBER)

    def add_token(self, token: int, logprobs: Logprobs | None, now_s: float) -> None:
        """Records a new token, which may end the request. A negative one means that the logits were not numbers."""
        if token < 0:
            self.error = Error(_NOT_A_NUMBER)
            return
        if not self.new_tokens:
            self.first_token_s = now_s
        self.previous_token_s = self.latest_token_s
        self.latest_token_s = now_s
        self.tokens.append(token)
        if self._page_keys:
            self.sequence.keys += self._page_keys.new_keys(self.tokens)
        self.sampling.add(token)
        if logprobs:
            self._untaken_logprobs.append(logprobs)
        if token in self.stop_tokens:
            self._finish("stop", token)
            return
        if self._reply:
            self._reply.add(token)
        constraint = self.constraint
        is_forced = self.sequence.has_forced_token and len(self.tokens) == self.sequence.prompt_tokens + 1
        if constraint and not is_forced:
            constraint.add(token)
        if constraint and constraint.failure:
            self.error = InvalidRequest(f"the answer cannot be held to its grammar: {constraint.failure}")
        elif (constraint and constraint.is_complete) or (self._reply and self._reply.is_over):
            self._finish("stop")
        elif len(self.tokens) == self._max_length:
            self._finish("length")

    def _finish(self, reason: FinishReason, stop_token: int | None = None) -> None:
        if self._reply:
            self._reply.finish(stop_token)
            if self._reply.stop_string:
                reason = "stop"
            if reason == "stop" and self._reply.has_calls:
                reason = "tool_calls"
        self.finish_reason = reason

    @property
    def details(self) -> OutputDetails:
        reply = self._reply
        return (
            OutputDetails(stop_string=reply.stop_string, reasoning_tokens=reply.reasoning_tokens)
            if reply
            else OutputDetails()
        )

    def take_scores(self) -> list[Score]:
        """Returns the scores of prompt tokens since the last call."""
        scores = self._untaken_scores
        self._untaken_scores = []
        return scores

    def take(self) -> Completion:
        """Returns all output since the last call, so that a slow reader gets fewer, larger chunks.

        Raises the request's error, if it has one.
        """
        if self.error:
            raise self.error
        started_s = self.started_s or self.arrived_s
        top = self._request.logprobs
        parts = self._reply.take() if self._reply else ReplyParts()
        chunk = Completion(
            text=parts.text,
            tool_calls=parts.calls or None,
            reasoning=parts.reasoning or None,
            token_ids=self.tokens[self._taken_tokens :],
            finish_reason=self.finish_reason,
            latency_s=self.latest_token_s - started_s,
            queue_s=started_s - self.arrived_s,
            logprobs=None if top is None else [entry.chosen for entry in self._untaken_logprobs],
            top_logprobs=[entry.top for entry in self._untaken_logprobs] if top else None,
            cached_tokens=self.sequence.cached_tokens,
        )
        self._taken_tokens = len(self.tokens)
        self._untaken_logprobs = []
        return chunk
