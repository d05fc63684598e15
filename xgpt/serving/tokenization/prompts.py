"""Turns a request's prompt or messages into token ids, and checks them against the model and the KV pool."""

from xgpt.core.errors import InvalidField, InvalidRequest, PromptTooLong
from xgpt.core.model import ModelSpec
from xgpt.core.request import DEFAULT_MAX_TOKENS, Request
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.serving.tokenization.conversation import RenderOptions
from xgpt.serving.tokenization.vocabulary import Vocabulary

_MAX_CHARACTERS_PER_TOKEN = 64  # on average over a prompt; longer text is refused without tokenizing it


def check_size(prompt: object, spec: ModelSpec) -> None:
    """Refuses a prompt that is surely too long. It takes no time, so it comes before validation and tokenizing."""
    if isinstance(prompt, list) and len(prompt) > spec.context:
        raise PromptTooLong(f"the prompt has {len(prompt)} tokens, but the model's context is {spec.context}")
    if isinstance(prompt, str) and len(prompt) > _MAX_CHARACTERS_PER_TOKEN * spec.context:
        raise PromptTooLong(f"the prompt has {len(prompt)} characters, and the context is {spec.context} tokens")


def check_can_score(spec: ModelSpec) -> None:
    """Raises `InvalidField` if the model cannot give log-probabilities for the tokens of a prompt."""
    if spec.encoder_layers:
        raise InvalidField("echo: a model with an encoder gives no logprobs for its prompt", "echo")


def render_options(request: Request, *, continues_message: bool = False) -> RenderOptions:
    """With a `tool_choice` of "none" the model is not told of the tools, or it might write a call as text."""
    tools = [] if request.tool_choice == "none" else request.tools
    return RenderOptions(tools, request.chat_template_kwargs, continues_message=continues_message)


def prompt_tokens(
    request: Request, vocabulary: Vocabulary | None, spec: ModelSpec, *, continues_message: bool = False
) -> list[int]:
    """Returns the request's prompt as token ids, or raises `InvalidRequest`.

    For a model with an encoder, the decoder's start token is appended.
    """
    if isinstance(request.prompt, list):
        tokens = request.prompt
    elif vocabulary is None:
        raise InvalidRequest("this checkpoint has no tokenizer, so the prompt must be a list of token ids")
    else:
        options = render_options(request, continues_message=continues_message)
        text = vocabulary.render(request.messages, options) if request.messages else request.prompt or ""
        check_size(text, spec)
        tokens = vocabulary.encode_chat(text) if request.messages else vocabulary.encode(text, add_special_tokens=True)
    if request.stop and vocabulary is None:
        raise InvalidRequest("stop strings need a tokenizer, and this checkpoint has none; use stop_token_ids")
    if not tokens:
        raise InvalidRequest("the prompt is empty")
    if spec.encoder_layers and len(tokens) > (limit := min(MAX_STEP_TOKENS, spec.positions)):
        raise PromptTooLong(f"the prompt has {len(tokens)} tokens, but an encoder takes at most {limit}")
    check_size(tokens, spec)
    if (highest := max([*tokens, *request.stop_token_ids, *map(int, request.logit_bias)])) >= spec.vocabulary:
        raise InvalidRequest(f"token id {highest} is outside the vocabulary, 0 to {spec.vocabulary - 1}")
    return [*tokens, spec.start_token] if spec.encoder_layers else tokens


def output_limit(
    request: Request, prompt: int, context: int, pool_tokens: int, default: int = DEFAULT_MAX_TOKENS
) -> int:
    """Returns the most output tokens that a request may get, or raises `InvalidRequest` if the pool cannot hold them.

    Output ends where the context does, but every request gets at least one token.
    """
    room = pool_tokens - prompt + 1  # the last token is never stored
    limit = min(request.max_tokens or min(max(default, request.min_tokens), room), context - prompt)
    if max(1, limit) > room:
        output = f" and up to {limit} of output" if room > 0 else ""
        raise InvalidRequest(
            f"{prompt} tokens of prompt{output} can never fit the KV pool of {pool_tokens} tokens; "
            "shorten the request, or raise --kv-memory"
        )
    return max(1, limit)
