"""dppflow's errors and warnings, in the words of R."""

import re
from typing import Any

# How messages spell things for Python and the command line, and how R does.
_SPELLINGS: dict[str, Any] = {
    r"\b(?:row|column) (\d+)(?=, column |\.| \(|:)": lambda found: (
        f"{found[0].split()[0]} {int(found[1]) + 1}"
    ),
    r"(?<![\w-])--(workers|scheduler|memory-limit|tls-[a-z-]+|checkpoint)(?: [A-Z]+\b)?": (
        lambda found: f"{found[1].replace('-', '_')}="
    ),
    r"\blam\b": "lambda",
    r"\bfit_intercept\b": "intercept",
    r"\brandom_state\b": "seed",
    r"\bcv(?==| must| is|\))": "nfolds",
    r"\bDPPCV\b(?:\(\))?": "cv.dpp()",
    r"\bDPP\b(?:\(\))?": "dpp()",
    r"\bTrue\b": "TRUE",
    r"\bFalse\b": "FALSE",
    r"\bNone\b(?! of)": "NULL",
    r"\bNaN\b": "NA",
    r"\bput ids in the index\b": "put ids in the row names",
    r"\b(samples_in|variable|sep|decimal|encoding|header|ids|sheet)=": r"dpp_file()'s \1=",
}
_FLAGS = re.compile(r" \(--[a-z][^()]*\)|, --[a-z-]+(?=\))| or --search \w+")
_QUOTED = re.compile(r"""((?<!\w)'[^']*'|"[^"]*")""")


def for_r(message: str) -> str:
    """Respell a message for R, with positions from 1. Quoted names are the user's, and stay."""
    if "join='inner'" in message:
        message += " If the row names are not ids, join='position' pairs the rows in order."
    parts = _QUOTED.split(_FLAGS.sub("", message))
    for pattern, spelling in _SPELLINGS.items():
        parts[::2] = [re.sub(pattern, spelling, part) for part in parts[::2]]
    return "".join(parts)
