"""Makes the keys under which the prefix cache holds a request's pages."""

import hashlib
from array import array

from xgpt.batching.pages import Key

# What is hashed begins with one of these, so that no salt can pose as a page.
_SALT_TAG = b"S"
_PAGE_TAG = b"P"


class PageKeys:
    """Chains SHA-256 over a salt and each full page of tokens, so that a key stands for the whole prefix."""

    def __init__(self, salt: str, page_tokens: int) -> None:
        self._page_tokens = page_tokens
        self._hashed_tokens = 0
        self._latest_key = hashlib.sha256(_SALT_TAG + salt.encode()).digest()

    def new_keys(self, tokens: list[int]) -> list[Key]:
        """Returns the keys of the pages that have filled since the last call. `tokens` are all of the request's."""
        keys: list[Key] = []
        while (end := self._hashed_tokens + self._page_tokens) <= len(tokens):
            page = array("I", tokens[self._hashed_tokens : end]).tobytes()
            self._latest_key = hashlib.sha256(_PAGE_TAG + self._latest_key + page).digest()
            self._hashed_tokens = end
            keys.append(self._latest_key)
        return keys
