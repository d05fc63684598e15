"""Makes the comparison's four jobs, and the texts that quality is measured on, from Spec-Bench's questions."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.core.chat.messages import ChatMessage
from xgpt.core.errors import InvalidRequest
from xgpt.serving.tokenization.vocabulary import Vocabulary

_SHORT_CATEGORIES = ("qa", "translation", "math_reasoning")
_OPEN_CATEGORIES = ("writing", "roleplay", "math", "coding", "stem", "humanities")
_ANSWER_MARK = "<<the answer>>"


@dataclass(frozen=True)
class TextJob:
    """Holds requests that are sent in order, with `concurrency` of them open at a time."""

    name: str
    requests: list[tuple[list[int], int]]  # each one's prompt, and the forced length of its answer
    concurrency: int
    # A later turn of a conversation waits for the request that it follows, and continues its prompt and answer.
    follows: dict[int, int] = field(default_factory=dict)


class Questions:
    """Holds Spec-Bench's questions, and tokenizes them through a model's chat template."""

    def __init__(self, path: Path, model: Path) -> None:
        self._by_category: dict[str, list[str]] = defaultdict(list)
        try:
            for line in path.read_text(encoding="utf-8-sig").splitlines():
                if line.strip():
                    question = json.loads(line)
                    self._by_category[question["category"]].append(question["turns"][0])
        except (ValueError, LookupError, TypeError) as error:
            raise InvalidRequest(f"{path} is not Spec-Bench's question.jsonl: {error!r}") from None
        for category in ("summarization", "rag", *_OPEN_CATEGORIES, *_SHORT_CATEGORIES):
            if not self._by_category[category]:
                raise InvalidRequest(f"{path} has no questions of the category {category}")
        files = read_tokenizer(open_checkpoint(model))
        if not files:
            raise InvalidRequest(f"{model} has no tokenizer")
        self._vocabulary = Vocabulary(files)

    def _nth(self, category: str, index: int) -> str:
        questions = self._by_category[category]
        return questions[index % len(questions)]

    def _render(self, turns: Iterable[tuple[str, str]]) -> str:
        return self._vocabulary.render([ChatMessage(role=role, content=text) for role, text in turns])

    def _prompt(self, question: str) -> list[int]:
        return list(self._vocabulary.encode_chat(self._render([("user", question)])))

    def _next_turn(self, question: str) -> list[int]:
        """Returns the tokens between the end of an answer and the start of the answer to `question`."""
        text = self._render([("user", "Hello"), ("assistant", _ANSWER_MARK), ("user", question)])
        return list(self._vocabulary.encode(text.partition(_ANSWER_MARK)[2], add_special_tokens=False))

    def _passage(self, category: str, index: int, tokens: int) -> str:
        """Returns a text of about this many tokens. If one question is too short, the next ones continue it."""
        text = "\n\n".join(self._nth(category, index + more) for more in range(3))
        token_count = len(self._vocabulary.encode(text, add_special_tokens=False))
        return text[: len(text) * tokens // token_count]

    def jobs(self, round_index: int) -> list[TextJob]:
        """Returns the jobs of a round. Each round has other questions, so that no cache remembers an earlier one.

        The job with one stream is short, and suffers most from other users of the memory, so a round has three.
        """
        pair = range(2 * round_index, 2 * round_index + 2)
        open_questions = [self._nth(category, round_index) for category in _OPEN_CATEGORIES]
        single = [(self._prompt(question), 80) for question in open_questions]
        short = [
            self._nth(_SHORT_CATEGORIES[index % 3], index // 3)
            for index in range(16 * round_index, 16 * round_index + 16)
        ]
        documents = [(self._prompt(self._passage("summarization", index, 570)), 24) for index in pair]

        system = ("system", "Answer with the help of these notes.\n\n" + self._passage("rag", round_index, 750))
        asked = [self._nth("qa", -1 - index) for index in range(6 * round_index, 6 * round_index + 6)]
        turns = [list(self._vocabulary.encode_chat(self._render([system, ("user", text)]))) for text in asked[:2]]
        turns += map(self._next_turn, asked[2:])
        return [
            TextJob("One stream", single[:2], 1),
            TextJob("Batch", [(self._prompt(question), 48) for question in short], 8),
            TextJob("One stream", single[2:4], 1),
            TextJob("Documents", documents, 2),
            TextJob("One stream", single[4:], 1),
            TextJob("Conversations", [(turn, 32) for turn in turns], 2, {index: index - 2 for index in range(2, 6)}),
        ]

    def by_category(self, count: int) -> dict[str, list[list[int]]]:
        """Returns the first prompts of each of Spec-Bench's tasks, with code and extraction as tasks of their own."""
        names = ("math_reasoning", "coding", "extraction", "translation", "qa", "summarization", "rag")
        questions = {name: [self._nth(name, index) for index in range(count)] for name in names}
        topics = [topic for topic in _OPEN_CATEGORIES if topic not in ("math", "coding")]
        questions["conversation"] = [self._nth(topics[index % 4], index // 4) for index in range(count)]
        return {name: list(map(self._prompt, texts)) for name, texts in questions.items()}

    def editing_prompts(self, count: int) -> list[list[int]]:
        """Returns requests to correct the start of a news article, whose answers are mostly quotation."""
        passages = (self._passage("summarization", index, 150).removeprefix("Summarize: ") for index in range(count))
        return [
            self._prompt(f"Correct any spelling mistakes in this text, and repeat it in full:\n\n{text}")
            for text in passages
        ]

    def quality_texts(self, count: int, tokens: int) -> list[list[int]]:
        """Returns news articles and encyclopedia passages in turn, each as a prompt of exactly this many tokens."""
        passages = [
            self._passage(("summarization", "rag")[index % 2], -3 - 3 * index, 2 * tokens) for index in range(count)
        ]
        return [self._prompt(passage)[:tokens] for passage in passages]
