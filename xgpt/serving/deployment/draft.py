"""Opens the model that --draft names, and checks that it can propose tokens for the model."""

from gguf import TokenType
from tokenizers import Tokenizer

from xgpt.checkpoints.checkpoint import Checkpoint, open_checkpoint
from xgpt.checkpoints.locate import locate
from xgpt.checkpoints.presets import open_preset
from xgpt.checkpoints.tokenizer import TokenizerFiles, read_tokenizer
from xgpt.core.errors import InvalidRequest, reworded
from xgpt.core.settings import Settings

MAX_PADDING = 1024  # tokens by which two vocabularies of one tokenizer may differ


def open_draft(settings: Settings, model: Checkpoint, *, weights: bool) -> Checkpoint | None:
    """Returns the draft model, if the settings name one. Without `weights`, it can only be planned for."""
    if settings.draft is None:
        return None
    try:
        preset = open_preset(settings.draft) if settings.cluster is not None else None
        draft = preset or open_checkpoint(locate(settings.draft, weights=weights, tokenizer=True))
        if model.spec.encoder_layers or draft.spec.encoder_layers:
            raise InvalidRequest("a model with an encoder can neither have a draft nor be one; lookup needs no flag")
        if difference := _vocabulary_difference(model, draft):
            raise InvalidRequest(f"{settings.draft} has another tokenizer than {settings.model}: {difference}")
        if weights:
            draft.weight_files()
    except InvalidRequest as error:
        raise reworded(error, f"--draft: {error}") from None
    return draft


def _vocabulary_difference(model: Checkpoint, draft: Checkpoint) -> str | None:
    """Describes how the two vocabularies differ by more than padding. Without tokenizers, only their sizes tell."""
    own_files = read_tokenizer(model)
    draft_files = read_tokenizer(draft)
    own_size = model.spec.vocabulary
    draft_size = draft.spec.vocabulary
    if own_files and draft_files:
        own_names = _token_names(own_files)
        draft_names = _token_names(draft_files)
        for token in sorted(own_names.keys() & draft_names.keys()):
            if own_names[token] != draft_names[token]:
                return f"its token {token} is {draft_names[token]!r}, not {own_names[token]!r}"
        own_size = len(own_names)
        draft_size = len(draft_names)
    return f"it has {draft_size} tokens, not {own_size}" if abs(own_size - draft_size) > MAX_PADDING else None


def _token_names(files: TokenizerFiles) -> dict[int, str]:
    """Returns each token's name, without the tokens that only pad. A GGUF file may spell SentencePiece's space out."""
    definition = files.tokenizer
    if isinstance(definition, str):
        names = {token: name for name, token in Tokenizer.from_str(definition).get_vocab().items()}
    else:
        entries = enumerate(zip(definition.tokens, definition.types, strict=True))
        names = {token: name for token, (name, kind) in entries if kind != TokenType.UNUSED}
    return {token: name.replace("▁", " ") for token, name in names.items()}
