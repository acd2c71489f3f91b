"""Telling URLs from paths, and showing them without their secrets."""

import os
import re


def is_url(path: str | os.PathLike[str]) -> bool:
    return "://" in os.fspath(path)


def is_web_url(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().startswith(("http://", "https://"))


def shown_name(path: str | os.PathLike[str]) -> str:
    """A path or URL for messages and saved results. A link's login and query may be secret, and are left out.

    >>> shown_name("https://me:word@example.org/a.csv?signature=1"), shown_name("what?.csv")
    ('https://example.org/a.csv', 'what?.csv')
    """
    name = os.fspath(path)
    if not is_web_url(name):
        return name
    return re.sub(r"://[^/]*@", "://", re.split(r"[?#]", name)[0], count=1)
