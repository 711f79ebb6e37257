"""The numbers in an answer, worked out from guarded rows."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from transglmc._warnings import UnseenValueWarning
from transglmc.families import get_family
from transglmc.federated import guards
from transglmc.federated.agreement import describe, design_of
from transglmc.federated.guards import Limits, Withheld
from transglmc.federated.messages import (
    Description,
    Quadratic,
    Query,
    Request,
    Scores,
    rounded,
)
from transglmc.federated.records import Records
from transglmc.multisite.fit import STEPS, fit_nested
from transglmc.multisite.rows import Site, Summary
from transglmc.tables import TableEncoder

SUMMARISED_STEPS = 2  # the longest allowed; the joint fit nearly always takes one of these


def _is_enough(y: np.ndarray, limits: Limits) -> bool:
    """Tell whether enough rows have the commonest outcome, and enough or none have another."""
    others = len(y) - np.unique(y, return_counts=True)[1].max(initial=0)
    return len(y) >= max(limits.least_rows, limits.least_count) and not limits.too_few(others)


def release(
    request: Request, site: str, records: Records, limits: Limits, withheld: Withheld
) -> dict[str, Any]:
    """Return the fields of the site's `Answer` that come from its rows."""
    family, held_out = (
        get_family(request.plan.family),
        records.keys % 1000 < 1000 * request.plan.hold_out,
    )
    train = records.take(np.flatnonzero(~held_out))
    if not _is_enough(train.y, limits) or limits.too_few(family.events(train.y)):
        raise ValueError(
            f"it releases nothing from under {limits.least_rows} rows (least_rows=), or from an "
            f"outcome that under {limits.least_count} rows have (least_count=). The study can go "
            "on without it, and it can then adapt the final model to its own rows."
        )
    guarded = {name: guards.guard_column(c, limits, withheld) for name, c in train.X.items()}
    if request.agreement is None:
        rows = Site(
            np.ones((len(train.y), 1)),
            np.zeros(1),
            train.y,
            train.offset,
            np.ones(len(train.y)),
            family,
        )
        return {
            "description": Description(
                rows=len(train.y),
                events=int(family.is_event(train.y).sum()),
                event=train.event,
                level=rows.level(),
                variance=train.y.var() * family.has_unit,
                columns={n: describe(c, limits.least_count) for n, c in guarded.items()},
            )
        }
    content: dict[str, Any] = {}
    if query := request.queries.get(site):
        rows = _rows(request, replace(train, X=pd.DataFrame(guarded)))
        content = _summaries(request, query, rows, limits, withheld)
    if site in request.score_at:
        test = records.take(np.flatnonzero(held_out))
        if _is_enough(test.y, replace(limits, least_count=1)):
            content["scores"] = _scores(request, site, train, test, limits)
        else:
            withheld.note("Too few rows are held out for a score", request.plan.outcome)
    return content


def _rows(request: Request, records: Records) -> Site:
    """Return the rows in the terms of the agreed design."""
    assert (agreed := request.agreement) is not None
    with warnings.catch_warnings(action="ignore", category=UnseenValueWarning):
        X = TableEncoder.from_dict(agreed.encoder).transform(records.X).to_numpy()
    y, weight = (records.y - agreed.origin) / agreed.unit, np.ones(len(X))
    return Site(
        *design_of(agreed).expand(X), y, records.offset, weight, get_family(request.plan.family)
    )


def _allows(rows: Site, coef: np.ndarray, limits: Limits) -> bool:
    return guards.is_moderate(coef, rows.terms @ coef + rows.offset, rows.family, limits)


_EXTREME = "the request's extreme coefficients could single out a row (most_coefficient=)."


def _summaries(
    request: Request, query: Query, rows: Site, limits: Limits, withheld: Withheld
) -> dict[str, Any]:
    assert (agreed := request.agreement) is not None
    features = TableEncoder.from_dict(agreed.encoder).get_feature_names_out()
    names, lines = ["", *features[design_of(agreed).owners[1:]]], 1 + len(features)
    terms = guards.guard_terms(rows.terms, rows.y, names, lines, limits, withheld)
    pairs, rows = (
        guards.RarePairs(terms, limits),
        replace(rows, terms=guards.narrowed(terms, lines, limits)),
    )
    rule = "The product of a pair that too few rows share is replaced by a typical one"
    withheld.note(rule, *(names[j] for j in pairs.term[np.r_[pairs.first, pairs.second]]))
    if rows.terms is not terms:
        withheld.note(
            "There are too few rows for all terms, so only the main combinations go", *features
        )

    def summarise(coef: np.ndarray) -> Summary:
        summary = rows.summarise(coef)
        weight = rows.family.variance(rows.family.mean(rows.terms @ coef + rows.offset))
        return summary._replace(information=pairs.masked(summary.information, weight))

    start = np.array(query.start)
    move = np.zeros(len(start)) if query.move is None else np.array(query.move)
    if start.shape != move.shape or len(start) != len(names):
        raise ValueError("the request's coefficients do not fit its design.")
    allowed = [step for step in STEPS if _allows(rows, start + step * move, limits)]
    if 0 not in allowed:
        raise ValueError(_EXTREME)
    if len(allowed) < len(STEPS):
        withheld.note("Steps to extreme coefficients are not evaluated", request.plan.outcome)
    content: dict[str, Any] = {"summaries": []}
    if query.move is not None:
        excess = rounded(rows.excess(summarise(start), np.outer(STEPS, move)))
        content["excess"] = [
            e if s in allowed else None for e, s in zip(excess, STEPS, strict=True)
        ]
    for step in [0.0] if query.move is None else allowed[:SUMMARISED_STEPS]:
        _, loss, score, H, pearson = summarise(start + step * move)
        triangle = [rounded(row[: j + 1]) for j, row in enumerate(H)]
        content["summaries"].append(
            Quadratic(
                step=step, loss=loss, pearson=pearson, score=rounded(score), information=triangle
            )
        )
    return content


def _scores(request: Request, site: str, train: Records, test: Records, limits: Limits) -> Scores:
    """Compare the joint model with the same model fitted to this site's rows alone."""
    assert (agreed := request.agreement) is not None
    fitted, new, joint = (
        _rows(request, train),
        _rows(request, test),
        np.array(request.score_at[site]),
    )
    if not _allows(fitted, joint, replace(limits, least_count=1)):
        raise ValueError(_EXTREME)
    own = fit_nested([fitted], design_of(agreed).owners, new.family).coef[0]
    ours, theirs = (new.family.deviance(new.y, new.terms @ c + new.offset) for c in (joint, own))
    found = np.array(
        [ours.mean(), theirs.mean(), (ours - theirs).std() / max(len(ours) - 1, 1) ** 0.5]
    )
    joint_loss, own_loss, error = rounded(found * agreed.unit**2, 4)
    return Scores(rows=len(ours), joint=joint_loss, own=own_loss, error=error)
