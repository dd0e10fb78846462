"""Predict the responses of new samples, as CSV or Zarr."""

import argparse
from typing import Any

from dppflow.cli import options
from dppflow.cli.terminal import print_result, task_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="the store that `dppflow fit` or `dppflow map` wrote")
    parser.add_argument("X", nargs="+", help="the new samples' predictors, in one file or several")
    options.add_output(parser, "the predictions: .csv, .tsv, .csv.gz, .zarr or .nii.gz")
    options.add_covariates(parser)
    parser.add_argument("--observed", metavar="Y", help="also give R² against these responses")
    options.add_join(parser)
    options.add_json(parser)
    options.add_reading(parser, "x", "y", "covariates")
    options.add_cluster(parser)


def run(args: argparse.Namespace) -> int:
    from dppflow.io.writing import check_array_output, write_array

    options.refuse_inputs(
        args.output, args.model, args.X, args.covariates, args.observed, args.x_mask, args.y_mask
    )
    check_array_output(args.output, overwrite=args.overwrite)
    from dppflow.core.wording import counted
    from dppflow.estimators.loading import load
    from dppflow.model.matching import read_new_data
    from dppflow.model.prediction import prediction_table
    from dppflow.model.scoring import mean_r2, response_r2

    fitted = load(args.model)._fitted
    X = options.read_input(args, args.X, "X", fitted.predictor_levels)
    new = read_new_data(fitted, X, options.read_side(args, "covariates"))
    Y = None if args.observed is None else options.read_input(args, args.observed, "Y")
    with options.computing(args), task_bar("Predicting"):
        r2 = None if Y is None else response_r2(fitted, new, Y, None, args.join)
        as_text = not args.output.rstrip("/").lower().endswith(".zarr")
        table = prediction_table(fitted, new, whole_rows=as_text)
        write_array(table, args.output, overwrite=args.overwrite)
    n, m = table.shape
    values: dict[str, Any] = {"n_samples": n, "n_responses": m, "output": args.output}
    facts = {"Predicted": f"{counted(m, 'response')} of {counted(n, 'sample')}"}
    if r2 is not None:
        values |= {"r2": mean_r2(r2), "r2_selected": mean_r2(r2[fitted.selected_responses])}
        facts["R²"] = f"{values['r2']:z.3f} (mean over responses)"
        if fitted.rank and not fitted.selected_responses.all():
            facts["R²"] += f"; {values['r2_selected']:z.3f} among those selected"
    print_result(args.json, values, facts | {"Saved": args.output})
    return 0
