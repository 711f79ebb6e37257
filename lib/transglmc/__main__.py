"""The command line: it parses, calls and prints. Each command imports only what it needs."""

import argparse
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

EXAMPLES = {
    "report": "transglmc report patients.csv --outcome died --site hospital --target A --out a",
    "predict": "transglmc predict a/model.json next_month.csv --out scored.csv",
}
READING = {
    "sheet": "of a workbook",
    "header_row": "the line with the columns' names, counted from 1",
    "separator": "between cells",
    "decimal": "the decimal mark, . or ,",
    "encoding": "such as cp1250",
}
_ARGUMENT = re.compile(
    rf"\b(text|use|drop|family|event|patient|site|exposure|{'|'.join(READING)})=(?!\w)"
)


def _parser() -> argparse.ArgumentParser:
    def described(summary: str, *examples: str) -> dict[str, Any]:
        epilog = "\n  ".join(["example:", *examples])
        look = argparse.RawDescriptionHelpFormatter
        return {"description": summary, "epilog": epilog, "formatter_class": look}

    summary = "Risk models for a site that borrows from others. For research, not clinical use."
    parser = argparse.ArgumentParser("transglmc", **described(summary, *EXAMPLES.values()))
    commands = parser.add_subparsers(dest="command", required=True)
    report, predict = (
        commands.add_parser(name, help=summary, **described(summary, EXAMPLES[name]))
        for name, summary in {
            "report": "Compare models on a table, and write report.html and model.json.",
            "predict": "Add a column of predictions to a table.",
        }.items()
    )
    one: dict[str, Any] = {"metavar": "COLUMN"}
    several: dict[str, Any] = one | {"nargs": "+", "action": "extend"}
    add = report.add_argument
    add("file", help="CSV, Excel, Parquet, Stata, SAS or SPSS, with every site's rows")
    add("--outcome", required=True, help="what to predict", **one)
    add("--site", required=True, help="each row's site", **one)
    add("--target", metavar="LABEL", help="your site (default: every site)")
    add("--out", required=True, metavar="FOLDER", help="where to write")
    add("--patient", help="an identifier whose rows stay together in every split", **one)
    add("--family", choices=["binomial", "gaussian", "poisson"], help="(default: inferred)")
    add(
        "--event", metavar="VALUE", help="the outcome that counts as 1 (default: the last in order)"
    )
    add("--use", help="the predictors (default: every other column)", **several)
    add("--drop", help="columns to leave out, such as those recorded after the outcome", **several)
    add("--text", default=[], help="codes that look like numbers", **several)
    add("--exposure", help="such as days observed, for counts", **one)
    add("--weight", help="sampling weights", **one)
    add(
        "--method", default="auto", help="such as Multi-site or Trans-GLMC (default: the verdict's)"
    )
    add("--splits", type=int, default=10, metavar="N", help="held-out splits (default: 10)")
    add("--seed", type=int, default=0, metavar="N", dest="random_state", help="(default: 0)")
    add("--jobs", type=int, metavar="N", dest="n_jobs", help="processes (default: the cores, to 4)")
    add = predict.add_argument
    add("model", help="a model.json")
    add("file", help="new rows, with the model's columns in any order")
    add("--out", required=True, metavar="CSV", help="the file to write")
    add("--site", help="each row's site (default: as in training)", **one)
    add("--exposure", help="for counts (default: as in training)", **one)
    for command, run in (report, _report), (predict, _predict):
        command.set_defaults(run=run)
        group = command.add_argument_group("how to read the file (default: detected)")
        for name, text in READING.items():
            group.add_argument(_option(name), type=int if name == "header_row" else str, help=text)
    return parser


def _option(name: str) -> str:
    return "--" + name.replace("_", "-")


def _for_terminal(text: str) -> str:
    """Put a message on one line, without control characters, and say its arguments' options."""
    if options := dict.fromkeys(map(_option, _ARGUMENT.findall(text))):
        text += f" (Here: {', '.join(options)}.)"
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text)


def _caution(texts: Iterable[str]) -> None:
    for text in texts:
        print("Caution:", _for_terminal(text))


def _report(file: str, out: str, n_jobs: int | None, **choices: Any) -> None:
    os.environ["MPLBACKEND"] = "agg"
    from joblib import cpu_count

    from transglmc.report.analysis import analyse
    from transglmc.report.page import write_report
    from transglmc.report.verdict import advice

    folder = Path(out).expanduser().absolute()
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):  # before the long work
        raise ValueError(f"{nearest} is not a folder that can be written to. Choose another --out.")
    analysis = analyse(file, n_jobs=n_jobs or min(cpu_count(), 4), **choices)
    files = write_report(analysis, out)
    target = None if choices["target"] is None else next(iter(analysis.models))
    for line in *analysis.data.notes, "", *advice(analysis, target):
        print(_for_terminal(line))
    _caution(analysis.cautions)
    print(f"Wrote {files[0]} and {files[-1]}.")


def _predict(model: str, file: str, out: str, **choices: Any) -> None:
    from transglmc.estimators.saving import load
    from transglmc.report.scoring import score_file
    from transglmc.report.validation import recorded
    from transglmc.tables import write_csv

    if Path(out).exists() and any(map(Path(out).samefile, (model, file))):
        raise ValueError(f"{out} is an input, and would be lost. Choose another --out.")
    with recorded() as warned:
        scored = score_file(loaded := load(model), file, **choices)
    write_csv(scored, out)
    _caution(warned)
    roles = getattr(loaded, "roles_", {})
    what = f"the expected {roles.get('outcome', 'outcome')}"
    what = f"the risk that {roles['outcome']} = {roles['event']}" if "event" in roles else what
    print(_for_terminal(f"Wrote {len(scored):,} rows to {out}. {scored.columns[-1]!r} is {what}."))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 on success, 2 on a refusal and 130 if interrupted."""
    given = vars(_parser().parse_args(arguments))
    command, run = given.pop("command"), given.pop("run")
    options = {name: value for name in READING if (value := given.pop(name)) is not None}
    if hasattr(sys.stdout, "reconfigure"):  # a terminal may lack some of the characters
        sys.stdout.reconfigure(errors="replace")
    try:
        run(**given, read_options=options)
    except KeyboardInterrupt:
        print(f"transglmc {command}: interrupted.", file=sys.stderr)
        return 130
    except (ValueError, OSError, ModuleNotFoundError) as error:
        message = str(error)
        if isinstance(error, ModuleNotFoundError):
            message += ". Install transglmc with its report extra."
        elif isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        print(f"transglmc {command}: {_for_terminal(message)}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
