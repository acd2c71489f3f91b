"""The table in a sheet that is divided by lines such as [Header] and [Data], as Illumina's are."""

import re

from fair_dask.wording import logger

_log = logger(__name__)

_HEADING = re.compile(r'[\s"]*\[([\w ]+)\][\s",;|]*')
_OF_SAMPLES = re.compile(r"(?i)(.*[ _])?(data|samples)")


def table_section(lines: list[tuple[int, str]], name: str) -> list[tuple[int, str]]:
    """The lines of the first section of data or samples, or all lines if there is none."""
    headings = {at: found[1] for at, (_, line) in enumerate(lines) if (found := _HEADING.fullmatch(line))}
    start = next((at for at, title in headings.items() if _OF_SAMPLES.fullmatch(title.strip())), None)
    if start is None:
        return lines
    end = next((at for at in headings if at > start), len(lines))
    _log.info(f"{name}: the table is the section [{headings[start]}].")
    return lines[start + 1 : end]
