"""dppflow's errors and warnings, in the words of R."""

import re
from typing import Any

_FILE_OPTIONS = "samples_in|variable|sep|decimal|encoding|header|ids|sheet|skip|mask"

# How messages spell things for Python and the command line, and how R does.
_SPELLINGS: dict[str, Any] = {
    r"\b(?:row|column) (\d+)(?=, column |\.| \(|:)": lambda found: (
        f"{found[0].split()[0]} {int(found[1]) + 1}"
    ),
    r"(?<![\w-])--(workers|scheduler|memory-limit|tls-[a-z-]+|checkpoint)(?: [A-Z]+\b)?": (
        lambda found: f"{found[1].replace('-', '_')}="
    ),
    r"\bat positions? \d+(?:, \d+)*": lambda found: re.sub(
        r"\d+", lambda number: str(int(number[0]) + 1), found[0]
    ),
    r" \(counted from 0\)": "",
    r"\blam\b": "lambda",
    r"\bfit_intercept\b": "intercept",
    r"\brandom_state\b": "seed",
    r"\bcv(?==| must| is|\))": "nfolds",
    r"\bDPPCV\b(?:\(\))?": "cv.dpp()",
    r"\bDPPMap\b(?:\(\))?": "dpp.map()",
    r"\bDPP\b(?:\(\))?": "dpp()",
    r"\bTrue\b": "TRUE",
    r"\bFalse\b": "FALSE",
    r"\bNone\b(?! of)": "NULL",
    r"\bNaN\b": "NA",
    rf"\b({_FILE_OPTIONS})=": r"dpp_file()'s \1=",
}
# Advice on pandas and on files, and what a user of R does in its place.
_ADVICE = {
    "pair by position with .to_numpy() or ids=False": "pass join='position'",
    "an index of unnamed numbers": "row names that are numbers",
    "give the index a name": "join='exact' says so",
    "drop the ids with ids=False": "pass join='position'",
    "make it the index": "make it the row names",
    "put ids in the index": "put ids in the row names",
}
_FLAGS = re.compile(r" \(--[a-z][^()]*\)|, --[a-z-]+(?=\))| or --search \w+")
_NEEDS = re.compile(r"needs the package (\w+)\. Install it: pip")
_CODES = re.compile(r"\bmissing=(\[[^]]*\]|'[^']*'|-?\d+)")
_QUOTED = re.compile(r"""((?<!\w)'[^']*'|"[^"]*")""")


def for_r(message: str) -> str:
    """Respell a message for R, with positions from 1. Quoted names are the user's, and stay."""
    if "join='inner'" in message:
        message += " If the row names are not ids, join='position' pairs the rows in order."
    if needed := _NEEDS.search(message):
        message += f' (or, where reticulate manages Python, py_require("{needed[1]}"))'
    message = _FLAGS.sub("", message)
    for advice, in_r in _ADVICE.items():
        message = message.replace(advice, in_r)
    if about := re.match(r"(?:Column '[^']*' of )?(X|Y|covariates)\b", message):
        message = _CODES.sub(lambda codes: _as_list(about[1].lower(), codes[1]), message)
    parts = _QUOTED.split(message)
    for pattern, spelling in _SPELLINGS.items():
        parts[::2] = [re.sub(pattern, spelling, part) for part in parts[::2]]
    return "".join(parts)


def _as_list(name: str, codes: str) -> str:
    """A code that is missing in one input may be a value in another."""
    vector = f"c({codes[1:-1]})" if codes.startswith("[") else codes
    return f"missing=list({name}={vector})"
