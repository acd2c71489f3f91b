"""Whether requests to S3 are signed. Without credentials they are not, which public buckets allow."""

import os
import threading
from functools import lru_cache

_LOGIN_SETTINGS = frozenset({"anon", "key", "username", "profile", "session"})
_searching = threading.Lock()


@lru_cache(maxsize=1)
def _has_credentials(environment: frozenset[tuple[str, str]]) -> bool:
    """Searched once for an environment, since the search ends by waiting for a cloud machine's role."""
    import botocore.session

    return botocore.session.Session().get_credentials() is not None


def login_options() -> dict[str, bool]:
    """s3fs's options for this process. What the user has set in fsspec's configuration holds."""
    import fsspec

    configured = fsspec.config.conf.get("s3", {})
    if _LOGIN_SETTINGS.intersection(configured) or "aws_access_key_id" in configured.get("client_kwargs", {}):
        return {}
    environment = frozenset((name, os.environ[name]) for name in os.environ if name.startswith("AWS_"))
    with _searching:
        return {} if _has_credentials(environment) else {"anon": True}


def forget_login() -> None:
    """Search again next time, as the user may have logged in by then."""
    _has_credentials.cache_clear()
