"""A checkpoint's tokenizer together with its chat template."""

import os
from collections.abc import Mapping
from typing import Any

from xgpt.checkpoints.tokenizer import TokenizerFiles
from xgpt.core.errors import InvalidRequest
from xgpt.core.request import ChatMessage
from xgpt.serving.tokenization.chat_template import ChatTemplate
from xgpt.serving.tokenization.codec import Codec, HuggingFaceCodec
from xgpt.serving.tokenization.gguf_codec import GGUFCodec


class Vocabulary:
    """Offers the methods of the checkpoint's `Codec`, and renders conversations."""

    def __init__(self, files: TokenizerFiles) -> None:
        os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")  # the cores are the workers'
        self.files = files
        self.end_tokens = frozenset(files.end_tokens)
        self.has_template = bool(files.chat_template)
        self._template = ChatTemplate(files.chat_template or "")
        tokenizer = files.tokenizer
        codec: Codec = HuggingFaceCodec(tokenizer) if isinstance(tokenizer, str) else GGUFCodec(tokenizer)
        self.special_texts = codec.special_texts
        self.encode = codec.encode
        self.encode_chat = codec.encode_chat
        self.decode = codec.decode
        self.spelling = codec.spelling

    def render(self, messages: list[ChatMessage], variables: Mapping[str, Any] | None = None) -> str:
        """Returns the text of a conversation, ending where the assistant's answer begins."""
        if not self.has_template:
            raise InvalidRequest("this checkpoint has no chat template; send a prompt in place of messages")
        own_variables = {
            "messages": [message.model_dump(exclude_none=True) for message in messages],
            "add_generation_prompt": True,
            "tools": None,
            "documents": None,
        }
        return self._template.render({**(variables or {}), **self.files.special_tokens, **own_variables})
