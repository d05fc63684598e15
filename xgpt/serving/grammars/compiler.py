"""Compiles grammars in a thread, so that no step waits for one, and keeps the latest ones."""

import asyncio
from collections.abc import Callable, Set
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, lru_cache

from llguidance import LLMatcher, LLTokenizer

from xgpt.core.errors import InvalidField, InvalidRequest
from xgpt.serving.grammars.constraint import Constraint
from xgpt.serving.grammars.token_table import token_table
from xgpt.serving.grammars.trial import PARSER_LIMITS, TrialProcess
from xgpt.serving.tokenization.vocabulary import Vocabulary

_CACHED_GRAMMARS = 64


class GrammarCompiler:
    """Makes the constraints for one model, which has `size` logits. Grammars are compiled one at a time."""

    def __init__(self, vocabulary: Vocabulary, size: int, end_tokens: Set[int]) -> None:
        self._vocabulary = vocabulary
        self._size = size
        self._end_tokens = end_tokens
        self._trial = TrialProcess()
        self._thread = ThreadPoolExecutor(1, "grammars")
        self._compiled = lru_cache(_CACHED_GRAMMARS)(self._compile)

    @cached_property
    def _table(self) -> LLTokenizer:
        return token_table(self._vocabulary, self._size, self._end_tokens)

    def warm_up(self) -> None:
        """Begins to build the table of tokens. That holds the interpreter's lock, so it is best done early."""
        self._thread.submit(lambda: self._table)

    async def constraint(self, write_grammar: Callable[[], str], field: str) -> Constraint:
        """Returns a new constraint. Raises `InvalidField` for `field` if the grammar cannot be enforced."""
        try:
            return await asyncio.wrap_future(self._thread.submit(self._new_constraint, write_grammar))
        except InvalidRequest as error:
            raise InvalidField(f"{field} cannot be enforced: {error}", field) from None

    def _new_constraint(self, write_grammar: Callable[[], str]) -> Constraint:
        compiled = self._compiled(write_grammar())
        if isinstance(compiled, str):
            raise InvalidRequest(compiled)
        constraint = Constraint(compiled.deep_copy())
        if constraint.failure:
            raise InvalidRequest(constraint.failure)
        return constraint

    def _compile(self, grammar: str) -> LLMatcher | str:
        """Returns a matcher at the grammar's start, or the reason for a refusal, which is cached just as well."""
        try:
            checked = self._trial.checked(grammar)
        except InvalidRequest as error:
            return str(error)
        return LLMatcher(self._table, checked, log_level=0, limits=PARSER_LIMITS)
