"""A site's part: it reads the open request, and writes what its own limits allow."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from transglmc._checks import as_pandas, listing
from transglmc.federated.folder import MODEL, answer_path, read_request
from transglmc.federated.guards import Limits, Withheld
from transglmc.federated.messages import (
    Answer,
    Request,
    digest,
)
from transglmc.federated.records import read_records
from transglmc.federated.release import release
from transglmc.tables.names import fold
from transglmc.tables.writing import write_atomically


@dataclass(frozen=True)
class Receipt:
    """The file that `answer` wrote. Print it before sending: this text stays at the site."""

    path: Path | None
    holds: list[str]
    withheld: list[str]
    cautions: list[str]

    def __str__(self) -> str:
        return "\n".join(self.lines())

    def lines(self) -> list[str]:
        """Return the text to print."""
        if self.path is None:
            return ["Nothing is asked of this site now."]
        lines = [f"{self.path.name} holds:", *(f"- {line}" for line in self.holds)]
        lines += ["Withheld:", *(f"- {line}" for line in self.withheld or ["Nothing."])]
        return [*lines, *(f"Caution: {line}" for line in self.cautions)]


def answer(
    folder: str | PathLike[str],
    table: pd.DataFrame | str | PathLike[str],
    *,
    site: str,
    limits: Limits | None = None,
    rename: Mapping[str, str] | None = None,
    ledger: str | PathLike[str] | None = None,
    read_options: dict[str, Any] | None = None,
) -> Receipt:
    """Answer the open request from one site's rows, with one JSON file in ``folder``.

    Parameters
    ----------
    folder : str or path
        The study's, or a copy with its latest request.
    table : DataFrame or path
        This site's rows, the same in every round.
    site : str
    limits : Limits, optional
        The same in every round.
    rename : dict, optional
        From the study's names to this table's, where they differ by more than case and spacing.
    ledger : str or path, optional
        The site's private record of what it has answered, by which it counts the rounds. By
        default it is beside the file; a DataFrame has none.
    read_options : dict, optional
        For `read_table`.

    Raises
    ------
    ValueError
        Naming the site and the rule, if nothing may be released.
    """
    folder, limits = Path(folder).expanduser(), limits or Limits()
    request = read_request(folder)
    known = {fold(name): name for name in request.sites}
    if fold(site) not in known:
        raise ValueError(f"{site!r} is not in this study. Its sites are {listing(request.sites)}.")
    if (site := known[fold(site)]) not in request.asked or (folder / MODEL).exists():
        return Receipt(None, [], [], [])
    if not isinstance(table := as_pandas(table), pd.DataFrame):
        table = Path(table).expanduser()
        ledger = ledger or table.with_name(f".{table.name}.ledger")
    try:
        records, cautions = read_records(table, request.plan, rename or {}, read_options or {})
        fingerprint = digest([records.keys.tolist(), asdict(limits) | {"most_rounds": None}])
        content = release(request, site, records, limits, withheld := Withheld())
        _record(ledger and Path(ledger), request, site, fingerprint, limits)
    except ValueError as error:
        raise ValueError(f"{site} cannot answer: {error}") from error
    place: dict[str, Any] = {
        "study": request.study,
        "round": request.round,
        "request": request.checksum,
    }
    lines = withheld.lines(named=False)
    reply = Answer(site=site, fingerprint=fingerprint, withheld=lines, **place, **content)
    reply.write(path := answer_path(folder, request.round, site))
    return Receipt(path, reply.holds(), withheld.lines(named=True), cautions)


def _record(path: Any, request: Request, site: str, fingerprint: str, limits: Limits) -> None:
    """Refuse to go past the rounds allowed, or to summarise other data or another design."""
    try:
        book: Any = json.loads(path.read_bytes()) if path and path.exists() else {"version": 1}
        entry = book.setdefault(f"{request.study} {site}", {"requests": []})
        entry["requests"] = sorted({*entry["requests"], request.checksum})
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"its ledger {path} is damaged. Restore or delete it.") from None
    if max(request.round, len(entry["requests"])) > limits.most_rounds:
        raise ValueError(f"it answers {limits.most_rounds} requests in a study (most_rounds=).")
    if request.agreement is not None:
        if entry.get("data", fingerprint) != fingerprint:
            raise ValueError("its data or limits have changed since round 1. Go back to those.")
        design = digest([request.plan.model_dump(), request.agreement.model_dump()])
        if entry.setdefault("design", design) != design:
            raise ValueError("the request changes the agreed design, which could single out a row.")
    entry["data"] = fingerprint
    if path:
        try:
            write_atomically(path, json.dumps(book, indent=1).encode())
        except OSError:
            raise ValueError(f"it cannot write {path}. Name another place as ledger=.") from None
