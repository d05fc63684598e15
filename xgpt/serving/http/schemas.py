"""The request schemas of /v1/completions and /v1/chat/completions."""

from dataclasses import dataclass
from typing import Any

from pydantic import Field, StrictBool, StrictInt

from xgpt.core.errors import InvalidField
from xgpt.core.record import Record
from xgpt.core.request import MAX_LOGPROBS, Extras, Request

MAX_N = 128  # the maximum number of choices for one prompt
_SEED_LIMIT = 2**64  # seeds are below this, and wrap around to 0 here


class UnknownModel(InvalidField):
    """Signals that a request names a model which this server does not serve."""


class StreamOptions(Record):
    """Holds the `stream_options` of a request."""

    include_usage: StrictBool | None = None  # end the stream with a chunk of token counts
    continuous_usage_stats: StrictBool | None = None  # with `include_usage`, put the counts into every chunk too


class ResponseOptions(Record):
    """Holds the options of both routes that the API server handles itself and does not pass on to the head."""

    model: str | None = None
    n: StrictInt = Field(1, ge=1, le=MAX_N)
    stream: StrictBool = False
    stream_options: StreamOptions = StreamOptions()
    return_token_ids: StrictBool = False


class TextCompletionOptions(ResponseOptions):
    """Adds the options that only /v1/completions has."""

    echo: StrictBool = False


class ChatCompletionOptions(ResponseOptions):
    """Adds the options that only /v1/chat/completions has, or that mean something else there."""

    logprobs: StrictBool = False
    top_logprobs: StrictInt = Field(0, ge=0, le=MAX_LOGPROBS)
    max_completion_tokens: StrictInt | None = Field(None, ge=1, lt=2**63)
    continue_final_message: StrictBool = False
    include_reasoning: StrictBool | None = None  # either value separates the reasoning from the content
    reasoning_format: str | None = None  # llama.cpp's; any but "none" separates it too
    reasoning_effort: str | None = None  # for the chat template, which may or may not know it


@dataclass(frozen=True)
class TokenizedPrompt:
    """Holds a prompt's tokens, and its original text for `echo`."""

    tokens: list[int]
    text: str | None  # None if the prompt was given as token ids or as chat messages


@dataclass(frozen=True)
class CheckedRequest:
    """Holds a valid request to any route that generates."""

    is_chat: bool
    response_options: ResponseOptions
    inputs: list[Request]  # for each prompt, the generation options together with that prompt or conversation
    sampling: Request  # the generation options that all choices share; its own prompt is an empty placeholder
    extras: Extras
    continues_prompt: bool  # false for a chat and after an encoder, where the output is a text of its own
    echo: bool  # whether each choice's text begins with its prompt
    echo_only: bool  # echo with a `max_tokens` of 0: the head generates one token, which the response leaves out
    includes_reasoning: bool


@dataclass(frozen=True)
class ApiRequest(CheckedRequest):
    """Adds the tokens of the prompts.

    A request has `n` choices for each prompt. They are numbered prompt by prompt, and each is one request to the head.
    """

    prompts: list[TokenizedPrompt]

    @property
    def choice_count(self) -> int:
        return len(self.prompts) * self.response_options.n

    @property
    def wants_logprobs(self) -> bool:
        return self.sampling.logprobs is not None

    def prompt_of(self, choice: int) -> TokenizedPrompt:
        return self.prompts[choice // self.response_options.n]

    def head_request(self, choice: int) -> dict[str, Any]:
        """Returns the fields of the `Request` that the head runs for a choice."""
        options = self.sampling.model_dump(exclude_unset=True, exclude={"prompt", "messages", "chat_template_kwargs"})
        return options | {"prompt": self.prompt_of(choice).tokens, "seed": self._seed_of(choice)}

    def _seed_of(self, choice: int) -> int | None:
        """Returns a choice's seed. The choices of a prompt get consecutive seeds, starting with the request's."""
        if self.sampling.seed is None:
            return None
        seed = self.sampling.seed + choice % self.response_options.n
        return seed - _SEED_LIMIT if seed >= _SEED_LIMIT else seed
