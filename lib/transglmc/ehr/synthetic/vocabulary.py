"""The codes of the synthetic records. The paper gives no prevalences: these are assumptions."""

import re
from functools import cache

import numpy as np
import pandas as pd

from transglmc.ehr.codes import equivalences

# category: (ICD-9-CM code, ICD-10-CM code, mean number of draws per patient)
MENTAL = {
    "F17": ("305.1", "F17.210", 0.30),
    "F41": ("300.00", "F41.9", 0.18),
    "F32": ("311", "F32.9", 0.14),
    "F10": ("305.00", "F10.10", 0.09),
    "R45": ("V62.84", "R45.851", 0.04),
    "F31": ("296.80", "F31.9", 0.04),
    "F43": ("309.0", "F43.21", 0.04),
    "F33": ("296.30", "F33.9", 0.03),
    "F12": ("305.20", "F12.10", 0.04),
    "F11": ("304.00", "F11.20", 0.03),
    "F14": ("305.60", "F14.10", 0.02),
    "F60": ("301.83", "F60.3", 0.01),
    "F25": ("295.70", "F25.9", 0.01),
    "F20": ("295.90", "F20.9", 0.01),
}
PHYSICAL = {
    "Z79": ("V58.69", "Z79.899", 0.24),
    "I10": ("401.9", "I10", 0.22),
    "R10": ("789.00", "R10.9", 0.22),
    "M54": ("724.2", "M54.5", 0.18),
    "Z87": ("V15.82", "Z87.891", 0.16),
    "Y92": ("E849.9", "Y92.9", 0.16),
    "R07": ("786.50", "R07.9", 0.14),
    "J45": ("493.90", "J45.909", 0.12),
    "E78": ("272.4", "E78.5", 0.10),
    "K21": ("530.81", "K21.9", 0.10),
    "E11": ("250.00", "E11.9", 0.09),
    "J06": ("465.9", "J06.9", 0.09),
}
RARE_CATEGORIES, RARE_DRAWS = 400, 2.6

# Visits with fixed codes. kind: (ICD-9-CM codes, ICD-10-CM codes, categories that they add)
EPISODES = {
    "overdose": (["965.4", "E950.0"], ["T39.1X2A"], ["T39"]),
    "cut": (["881.00", "E956"], ["S51.809A", "X78.9XXA"], ["S51", "X78"]),
    "poisoning with depression": (["969.4", "311"], ["T42.4X4A", "F32.9"], ["T42", "F32"]),
    "accidental poisoning": (["965.4", "E850.4"], ["T39.1X1A"], ["T39"]),
    "accidental cut": (["881.00"], ["S51.809A"], ["S51"]),
    "fracture aftercare": (["V54.19", "311"], ["S92.909D", "F32.9"], []),
    "overdose aftercare": (["E959"], ["T39.1X2D"], []),
    "check-up": (["V70.0"], ["Z00.00"], ["Z00"]),
}

# Body-system chapters, without the categories that belong to one sex.
_RARE = re.compile(r"[ABGHIJKLM]..|D[5-8].|E[0-8][0-7]|N[0-3].|R[0-6].|S[0-47-9].")


@cache
def vocabulary() -> pd.DataFrame:
    """One row per routine category: ``icd9``, ``icd10``, ``rate`` and ``mental``."""
    named = MENTAL | PHYSICAL
    candidates = {}
    for old, new in equivalences().items():
        if len(new) == 1 and old.isdigit() and new[0][6:] in ("", "A") and _RARE.match(new[0]):
            candidates[new[0][:3]] = (_dotted(old), _dotted(new[0]))
    # The same categories for every seed, with rates that fall as 1 / rank.
    chosen = np.random.default_rng(0).permutation(sorted(candidates.keys() - named.keys()))
    weights = 1 / (np.arange(RARE_CATEGORIES) + 10)
    rates = RARE_DRAWS * weights / weights.sum()
    rare = {str(name): (*candidates[name], rate) for name, rate in zip(chosen, rates, strict=False)}
    table = pd.DataFrame.from_dict(named | rare, orient="index", columns=["icd9", "icd10", "rate"])
    return table.assign(mental=table.index.isin(list(MENTAL)))


def _dotted(code: str) -> str:
    return f"{code[:3]}.{code[3:]}".rstrip(".")
