"""Tells the workers how to sample one request's tokens, from its options and its tokens so far."""

import hashlib
import secrets
from collections import Counter
from collections.abc import Sequence, Set

from xgpt.core.request import Request
from xgpt.serving.grammars.constraint import Constraint
from xgpt.transport.stage_messages import Sampling


class SamplingState:
    """Follows a request's output. The workers keep nothing about a request, so each step carries all that they need."""

    def __init__(
        self,
        request: Request,
        prompt: list[int],
        encoder_tokens: int,
        stop_tokens: Set[int],
        constraint: Constraint | None,
        first_token: int | None = None,
    ) -> None:
        """The prompt's first `encoder_tokens` are read by an encoder, and do not count as tokens to repeat."""
        self._request = request
        self._constraint = constraint
        self._forced_token = first_token  # None once the answer has begun
        self._stop_tokens = list(stop_tokens)
        self._prompt_length = len(prompt)
        self._length = len(prompt)
        self._seed = secrets.randbits(64) if request.seed is None else request.seed
        self._temperature = request.temperature if request.top_p else 0.0
        self._biases = [(int(token), bias) for token, bias in request.logit_bias.items()]
        self._output_counts = Counter[int]()
        self._distinct_prompt = list(set(prompt[encoder_tokens:])) if request.repetition_penalty != 1 else []
        self._has_options = bool(
            self._temperature or request.logprobs is not None or request.has_penalties or self._biases or constraint
        )

    @property
    def is_plain(self) -> bool:
        """Whether the next tokens are the plain arg max, so that a step needs no `Sampling` for them."""
        return not (self._has_options or self._banned_positions() or self._forced_token is not None)

    def add(self, token: int) -> None:
        self._length += 1
        self._forced_token = None
        if self._request.has_penalties:
            self._output_counts[token] += 1

    def _banned_positions(self, ahead: int = 0) -> int:
        """Returns for how many more tokens `min_tokens` keeps the stop tokens away."""
        return max(0, self._prompt_length + self._request.min_tokens - self._length - ahead)

    def _draw(self, ahead: int) -> int:
        """Returns the random draw for the token that comes `ahead` tokens after the next.

        It depends on seed and position alone: not on the batch, the schedule, proposals or a recomputation.
        """
        digest = hashlib.blake2b(f"{self._seed}:{self._length + ahead}".encode(), digest_size=8).digest()
        return int.from_bytes(digest)

    def message(self, row: int, ahead: int = 0, proposals: Sequence[int] = (), drafts: int = 0) -> Sampling:
        """Returns how to sample the token that is `ahead` of the next, and the one after each proposal.

        `drafts` is the most that the draft model may propose instead. Its tokens are not known here, so get no masks.
        """
        constraint = self._constraint
        request = self._request
        banned_positions = self._banned_positions(ahead)
        return Sampling(
            row=row,
            temperature=self._temperature,
            top_p=request.top_p or 1.0,
            top_k=request.top_k,
            min_p=request.min_p,
            draw=self._draw(ahead),
            logprobs=request.logprobs,
            presence_penalty=request.presence_penalty,
            frequency_penalty=request.frequency_penalty,
            repetition_penalty=request.repetition_penalty,
            seen=list(self._output_counts.items()),
            prompt=self._distinct_prompt,
            biases=self._biases,
            banned=self._stop_tokens if banned_positions else [],
            banned_positions=banned_positions,
            given=None if ahead else self._forced_token,
            later_draws=[self._draw(ahead + 1 + index) for index in range(len(proposals) + drafts)],
            mask=constraint.mask if constraint else None,
            later_masks=constraint.masks_after(proposals) if constraint else [],
        )
