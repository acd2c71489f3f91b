"""Makes sure that the scheduler and the workers run the same code as the driver."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from fair_dask._version import __version__
from fair_dask.errors import ClusterError

if TYPE_CHECKING:
    from distributed import Client

# Sent as text: a function of ours would need the package there, and its bytecode the same Python.
# `Client.get_versions` would tell what is installed, which need not be what is imported.
_QUESTION = "(__import__('fair_dask').__version__, *__import__('sys').version_info[:2])"


def check_versions(client: Client, workers: list[str]) -> None:
    """Raise ClusterError if one of these workers or the scheduler lacks fair-dask or has another version."""
    for address, answer in client.run(eval, _QUESTION, {}, workers=workers, on_error="return").items():
        if not isinstance(answer, OSError):  # which means that the worker has just left
            _check(f"The worker at {address}", answer)
    try:
        answer = client.run_on_scheduler(eval, _QUESTION, {})
    except (ImportError, AttributeError) as error:
        answer = error
    _check("The scheduler", answer)


def _check(who: str, answer: Exception | tuple[str, int, int]) -> None:
    ours = (__version__, *sys.version_info[:2])
    if isinstance(answer, Exception):
        fault = f"cannot import fair-dask ({answer})"
    elif tuple(answer) != ours:
        fault = f"runs {_in_words(answer)}"
    else:
        return
    raise ClusterError(
        f"{who} {fault}, but this is {_in_words(ours)}. Start the scheduler and all workers from the same "
        "environment as this command."
    )


def _in_words(versions: tuple[str, int, int]) -> str:
    return "fair-dask {} on Python {}.{}".format(*versions)
