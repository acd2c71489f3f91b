"""The rule that a table's samples all hold one kind of value, and the advice where they do not."""

import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase

from fair_dask.errors import InputError, some_of
from fair_dask.readers.vocabulary import Measure
from fair_dask.wording import counted

_MOST_NAMES = 6
_MOST_CHOICES = 3


def _are_mixed(measures: Sequence[Measure]) -> bool:
    """A word amid a name, as in high_intensity_1, does not set a column apart from plain samples."""
    named = [measure for measure in measures if measure.words]
    if len({measure.quantity for measure in named}) > 1:
        return True
    if len(named) < len(measures) and any(measure.is_at_an_end for measure in named):
        return True
    pairs = {(measure.sample, measure.words.lower()) for measure in measures}
    return len(pairs) > len({sample for sample, _ in pairs})


def _pattern(kind: Sequence[Measure], headers: Sequence[str]) -> str | None:
    """What to give an option so that it takes these columns and no other, if that is short."""
    names = [measure.header for measure in kind]
    first = kind[0]
    before = "*" if first.before else ""
    after = re.sub(r"^((?:_|[^\w\[])*).+", r"\1*", first.after)
    pattern = before + first.words + after
    if [header for header in headers if fnmatchcase(header, pattern)] == names:
        return pattern
    return ",".join(names) if len(names) <= _MOST_NAMES else None


def _advice(measures: Sequence[Measure], headers: Sequence[str]) -> str:
    kinds = defaultdict(list)
    for measure in measures:
        kinds[measure.words.lower()].append(measure)
    plain = kinds.pop("", [])
    best_first = sorted(kinds.values(), key=lambda kind: (len(kind) > 1, kind[0].rank), reverse=True)
    patterns = [(pattern, len(kind)) for kind in best_first if (pattern := _pattern(kind, headers))]
    best = best_first[0]
    choices = [f"{pattern!r} ({counted(size, 'sample')})" for pattern, size in patterns if size >= len(best)]
    choose = f"--value-columns {' or '.join(choices[:_MOST_CHOICES])}".rstrip()
    if len(plain) < len(best) or (len(best) > 1 and best[0].rank > 1) or len(patterns) < len(kinds):
        return f"Choose one with {choose}, where * matches any text."
    others = ",".join(pattern for pattern, _ in patterns)
    return (
        f"If the samples are {some_of([measure.header for measure in plain], 3)}, give --annotation-columns "
        f"{others!r}. Otherwise give {choose}, or '*' if all are samples."
    )


def refuse_mixed_measures(name: str, samples: Sequence[str], headers: Sequence[str]) -> None:
    """`samples` are the headers that would be read as samples, and `headers` all of the table's."""
    measures = [Measure.of(sample) for sample in samples]
    if _are_mixed(measures):
        examples = {measure.words.lower(): measure.header for measure in reversed(measures)}
        raise InputError(
            f"{name} holds several kinds of value ({some_of(sorted(examples.values()), 6)}). "
            f"{_advice(measures, headers)}"
        )
