"""Recognises keys and passwords, so that none gets into a proof.

A command, a variable or a source file with one is refused before anything is stored. If the trainer
first reads such a file after its first checkpoint or its first five minutes, it goes on, and the
file is left out.
"""

import re
from collections.abc import Sequence

_NAME = r"(?:api[_-]?key|access[_-]?key|secret(?:[_-]?key)?|token|passw(?:or)?d|credentials?)"
# Long, and with both letters and digits, unlike `<|endoftext|>` or the name of a variable.
_RANDOM = r"(?=[\w/+=-]{0,200}\d)(?=[\w/+=-]{0,200}[A-Za-z])[A-Za-z0-9/+=_-]{20,}(?![\w(.\[])"
_KINDS = {
    "a private key": r"-----BEGIN [A-Z ]{0,30}PRIVATE KEY",
    "an AWS key": r"\b(?:AKIA|ASIA)[A-Z0-9]{16}\b",
    "a Hugging Face token": r"\bhf_[A-Za-z0-9]{30,}\b",
    "a git host's token": r"\b(?:gh[pousr]_[A-Za-z0-9]{30,}|(?:github_pat_|glpat-)[\w-]{20,})",
    "an API key": r"\b(?:sk-(?=[\w-]{0,200}\d)[\w-]{24,}|xox[abprs]-[\w-]{10,}|AIza[\w-]{35})",
    "a password in an address": r"://[\w.%-]{1,64}:(?![$<{]|pass(?:word)?@)[^\s/:@]{4,128}@\w",
    "a password": r"(?i:passw(?:or)?d[\"']?\s*[=:]\s*[\"'][^\s\"'$<{]{6,}[\"']"
    r"|--password[ =][^\s$-])",
    "a key or token": rf"(?i:{_NAME}[\"']?\]?\s*[=:]\s*[\"']?|--[\w-]{{0,30}}{_NAME}\s+"
    rf"|login\(\s*(?:key=)?[\"']){_RANDOM}",
}


def find(text: str) -> tuple[str, int] | None:
    """Return the kind of secret that a text seems to hold and the number of its line, or None."""
    for kind, pattern in _KINDS.items():
        if match := re.search(pattern, text):
            return kind, text.count("\n", 0, match.start()) + 1
    return None


def in_words(words: Sequence[str]) -> str | None:
    """Return the kind of secret that the words of a command seem to hold, or None."""
    found = find(" ".join(words))
    return found[0] if found else None
