"""Fit a model of Y on X, and save it."""

import argparse
from collections.abc import Callable
from typing import Any

from dppflow.cli import options
from dppflow.cli.options import positive_number, whole_number
from dppflow.cli.startup import forgo_dask
from dppflow.cli.terminal import print_result
from dppflow.errors import DataError

_SHARED = ("penalty", "n_rounds", "screen_alpha", "screen_beta", "tol", "max_iter")
_SEARCHING = ("cv", "one_se", "max_predictors")
_FIXED = ("lam", "sigma", "independent_copies")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    _add_checks(parser)
    add_inputs(parser)


def add_inputs(parser: argparse.ArgumentParser) -> None:
    """The flags that a fit shares with a map."""
    options.add_output(parser, "the model's Zarr store, as model.zarr")
    options.add_json(parser)
    options.add_seed(parser)
    options.add_problem(parser)
    options.add_cluster(parser)
    parser.add_argument(
        "--checkpoint", metavar="DIR", help="keep finished passes in DIR, and resume from them"
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add(
        "--search",
        choices=("auto", "paper", "none"),
        default="auto",
        help="auto (default): cross-validate all settings; paper: the paper's DPP.cv; none: the "
        "paper's DPP, with no cross-validation",
    )
    add("--rank", type=_ranks, metavar="R", help="fix the rank, or list those to try, as 1,2,4")
    add(
        "--max-predictors",
        type=whole_number(1),
        metavar="N",
        help="the best model with at most N predictors",
    )
    add("--penalty", choices=("lasso", "mcp", "scad"), help="the row penalty (default: lasso)")
    add("--cv", type=whole_number(2), metavar="K", help="number of folds (default: 5)")
    add(
        "--one-se",
        action="store_true",
        help="the smallest model within one standard error of the best",
    )
    add("--no-intercept", action="store_true", help="fit no intercepts")
    add("--no-standardize", action="store_true", help="penalise X in its own units")

    add = parser.add_argument_group("the method's constants (default: the paper's)").add_argument
    add("--lam", type=_from_zero, help="the penalty, with --search none")
    add("--sigma", type=positive_number, help="the noise's standard deviation, with --search none")
    add(
        "--independent-copies",
        action="store_true",
        help="the theorems' variant, with --search none",
    )
    add("--n-rounds", type=whole_number(1), metavar="N", help="rounds of steps 3 and 4")
    add("--screen-alpha", type=_from_zero, metavar="A", help="the first screening's constant")
    add("--screen-beta", type=_from_zero, metavar="B", help="the second screening's constant")
    add("--tol", type=positive_number, help="the solver's tolerance")
    add("--max-iter", type=whole_number(1), metavar="N", help="the solver's most sweeps")


def _add_checks(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how far to trust it").add_argument
    add("--stability", action="store_true", help="count selections over subsamples")
    add(
        "--subsamples",
        dest="n_subsamples",
        type=_even,
        metavar="N",
        help="how many (default: 100); implies --stability",
    )
    add("--threshold", type=_threshold, metavar="SHARE", help="what is stable (default: 0.75)")
    add(
        "--permutations",
        type=whole_number(1),
        metavar="N",
        help="test 'X explains nothing' on N shuffles",
    )


def _ranks(text: str) -> int | list[int]:
    ranks = [whole_number(1)(part) for part in text.split(",")]
    return ranks[0] if len(ranks) == 1 else ranks


def _from_zero(text: str) -> float:
    return 0.0 if text in ("0", "0.0") else positive_number(text)


def _even(text: str) -> int:
    if (count := whole_number(2)(text)) % 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not even, and subsamples come in pairs")
    return count


def _threshold(text: str) -> float:
    if not 0.5 < (share := positive_number(text)) <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not above 0.5 and at most 1")
    return share


def run(args: argparse.Namespace) -> int:
    _refuse_conflicts(args)
    return fit_and_save(args, _fit)


def fit_and_save(args: argparse.Namespace, fit: Callable[..., Any]) -> int:
    """Save the model that ``fit(X, Y, keywords, args)`` returns, and say what it found."""
    from dppflow.io.atomic import check_output

    options.refuse_inputs(args.output, args.X, args.Y, args.covariates, args.groups)
    check_output(args.output, overwrite=args.overwrite)
    from dppflow.model.summary import in_words, summarize

    X, Y, keywords = options.problem_inputs(args)
    with options.computing(args):
        model = fit(X, Y, keywords, args)
    summary = summarize(model._fitted)
    if args.owns_process:
        forgo_dask()
    model.save(args.output, overwrite=args.overwrite)
    facts = in_words(summary) | {"Saved": args.output}
    print_result(args.json, summary | {"output": args.output}, facts)
    return 0


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(args, name) for name in names}
    return {name: value for name, value in values.items() if not (value is None or value is False)}


def _refuse_conflicts(args: argparse.Namespace) -> None:
    searching = args.search != "none"
    if args.max_predictors and args.search != "auto":
        raise DataError("--max-predictors needs --search auto. Leave one of the two out.")
    for name in _given(args, *_FIXED) if searching else _given(args, *_SEARCHING, "groups"):
        needed = "--search none" if searching else "--search auto or paper"
        raise DataError(f"--{name.replace('_', '-')} needs {needed}. Add that, or leave it out.")
    if not searching and isinstance(args.rank, list):
        raise DataError("--search none cannot choose among ranks. Give --rank one number.")


def _estimator(args: argparse.Namespace) -> Any:
    import dppflow

    settings: dict[str, Any] = _given(args, "rank", *_SHARED, *_SEARCHING, *_FIXED) | {
        "fit_intercept": not args.no_intercept,
        "standardize": not args.no_standardize,
        "random_state": args.seed,
    }
    if args.search == "none":
        return dppflow.DPP(**settings)
    return dppflow.DPPCV(search=args.search, **settings)


def _fit(X: Any, Y: Any, keywords: dict[str, Any], args: argparse.Namespace) -> Any:
    """Fit, with the checks that were asked for. The test goes first, as it needs no model."""
    import dppflow

    model = _estimator(args)
    seeded, test = keywords | {"random_state": args.seed}, None
    if args.permutations:
        test = dppflow.permutation_test(X, Y, n_permutations=args.permutations, **seeded)
    model.fit(X, Y, checkpoint=args.checkpoint, **keywords)
    if test is not None:
        model._attach_permutation(test.p_value, test.n_permutations)
    settings = _given(args, "n_subsamples", "threshold")
    if args.stability or settings:
        dppflow.stability_selection(model, X, Y, **seeded, **settings)
    return model
