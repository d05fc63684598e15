"""A checkpoint's tokenizer together with its chat template."""

import os
from functools import cache, cached_property

from xgpt.checkpoints.tokenizer import TokenizerFiles
from xgpt.core.chat.messages import ChatMessage
from xgpt.core.errors import InvalidRequest
from xgpt.serving.tokenization.codec import Codec, HuggingFaceCodec
from xgpt.serving.tokenization.conversation import PLAIN, ConversationWriter, RenderOptions
from xgpt.serving.tokenization.gguf_codec import GGUFCodec
from xgpt.serving.tokenization.replies.formats import ReplyFormat


class Vocabulary:
    """Offers the methods of the checkpoint's `Codec`, and renders conversations."""

    def __init__(self, files: TokenizerFiles) -> None:
        os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")  # the cores are the workers'
        self.files = files
        self.end_tokens = frozenset(files.end_tokens)
        self.has_template = bool(files.chat_template)
        self._writer = ConversationWriter(files.chat_template or "", files.special_tokens)
        tokenizer = files.tokenizer
        codec: Codec = HuggingFaceCodec(tokenizer) if isinstance(tokenizer, str) else GGUFCodec(tokenizer)
        self.special_texts = codec.special_texts
        self.encode = codec.encode
        self.encode_chat = codec.encode_chat
        self.decode = codec.decode
        self.spelling = cache(codec.spelling)

    @property
    def reply_format(self) -> ReplyFormat:
        """How the model writes calls and reasoning. The first use runs the chat template a few times."""
        return self._writer.reply_format

    @cached_property
    def marker_tokens(self) -> dict[str, int]:
        """The special tokens that are part of the reply's format, by their text."""
        spelled_out = self.reply_format.spelled_out
        return {text: token for token, text in self.special_texts.items() if len(text) > 2 and text in spelled_out}

    def render(self, messages: list[ChatMessage], options: RenderOptions = PLAIN) -> str:
        """Returns the text of a conversation, ending where the assistant's answer begins."""
        if not self.has_template:
            raise InvalidRequest(
                "this checkpoint has no chat template; send a prompt in place of messages, or give --chat-template"
            )
        return self._writer.write(messages, options)
