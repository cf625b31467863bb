"""The subcommands, with their flags, help and examples.

A flag has the name of the library's argument, and the same default.
"""

import textwrap
from argparse import (
    SUPPRESS,
    Action,
    ArgumentParser,
    BooleanOptionalAction,
    RawDescriptionHelpFormatter,
    _ArgumentGroup,
)
from typing import Any, NoReturn

from stanbdctm.engines.choice import ENGINES
from stanbdctm.errors import InputError
from stanbdctm.estimates.population import QUANTITIES
from stanbdctm.families.catalogue import FAMILIES
from stanbdctm.families.links import LINKS
from stanbdctm.posterior.health import METHODS
from stanbdctm.posterior.measures import MEASURES
from stanbdctm.terms.context import GROUPS
from stanbdctm.version import __version__

TABLE = (
    "a CSV, TSV, whitespace, JSON, xlsx, Parquet, Feather, Stata, SPSS, SAS or .rds file, "
    "compressed or not; - for standard input; randhie or anes96"
)


class _AllIfEmpty(Action):
    def __call__(self, parser: Any, options: Any, values: Any, flag: Any = None) -> None:
        setattr(options, self.dest, values or True)


class _Map(Action):
    def __call__(self, parser: Any, options: Any, values: Any, flag: Any = None) -> None:
        column, _, path = values.partition("=")
        if not column or not path:
            raise InputError(f"--neighbours takes COLUMN=FILE, not {values!r}.")
        setattr(options, self.dest, getattr(options, self.dest, {}) | {column: path})


def group(parser: ArgumentParser, title: str) -> _ArgumentGroup:
    """A group whose flags are left out of the result unless they are given."""
    return parser.add_argument_group(title, argument_default=SUPPRESS)


def _add_model(parser: ArgumentParser) -> None:
    """The table, and the arguments of `Model`."""
    parser.add_argument("table", metavar="TABLE", help=TABLE)
    add = group(parser, "model").add_argument
    add("--formula", required=True, help="such as 'y ~ x + s(z) + (1 | g)'")
    add(
        "--family",
        metavar="FAMILY",
        help=f"{', '.join(FAMILIES)}; default: count or, for a rate, negbinomial",
    )
    add(
        "--link",
        choices=(*LINKS, "log"),
        help="default: learned for counts; logit for categories; log for poisson and negbinomial",
    )
    add("--hurdle", metavar="FORMULA", help="the paper's hurdle, which trades zeros for ones")
    add("--zero", metavar="FORMULA", help="a two-part model's terms for the zeros, such as '~ x'")
    add("--inflation", metavar="FORMULA", help="zero inflation: terms for being at risk")
    add("--effects", choices=("link", "mean"), help="what a count's terms act on; default: link")
    add("--exposure", metavar="COLUMN", help="the mean is proportional to this column")
    add(
        "--heaps",
        nargs="*",
        type=int,
        action=_AllIfEmpty,
        metavar="COUNT",
        help="favoured counts: these, or those found in the data",
    )
    add("--survey-weights", metavar="COLUMN", help="a column of sampling weights")
    add("--strata", metavar="COLUMN", help="a column of a survey's strata")
    add("--clusters", metavar="COLUMN", help="a column of sampled clusters")
    add("--subset", metavar="COLUMN", help="fit the rows where this is true; all make the design")
    add(
        "--neighbours",
        action=_Map,
        metavar="COLUMN=FILE",
        help="for mrf(COLUMN), a table whose two columns name regions that touch; may be repeated",
    )
    add("--scale", metavar="FORMULA", help="terms for the spread, such as '~ x'")
    add(
        "--levels",
        nargs="+",
        metavar="LEVEL",
        help="an ordinal response's categories, lowest first: low mid high, or low,mid,high",
    )
    add(
        "--scores",
        nargs="+",
        metavar="NUMBER",
        help="what each category counts as in a mean, lowest category first: 0 1 3, or 0,1,3",
    )
    add("--weights", metavar="COLUMN", help="a column of frequencies")
    add("--missing", choices=("error", "drop"), help="rows with a missing value; default: error")
    add(
        "--missing-values",
        nargs="+",
        action="extend",
        metavar="CODE",
        help="codes that mean missing: -9 99 in every column, or y=98,99 in one",
    )
    add("--priors", choices=("default", "paper"), help="the set of priors")
    add(
        "--prior",
        action="append",
        metavar="LABEL=PRIOR",
        help="replace one prior, as in 'x=normal(0, 1)'; may be repeated",
    )
    add("--select", nargs="*", metavar="TERM", help="spike-and-slab priors on these terms, or all")
    add("--truncate", type=int, metavar="N", help="the smallest count that could enter the sample")
    add(
        "--trials",
        type=lambda text: int(text) if text.removeprefix("-").isdecimal() else text,
        metavar="N",
        help="the largest count that can occur: a number, or a column with each row's",
    )
    add("--baseline-k", type=int, metavar="K", help="B-splines in a count's baseline; default: 8")
    add("--baseline-scale", choices=("log", "identity"), help="default: log, unless --trials")


def _add_file(parser: ArgumentParser) -> None:
    """The arguments of `read_table`."""
    add = group(parser, "reading the table (needed only where a message asks)").add_argument
    add("--sep", help="the separator: one character, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1252")
    add("--sheet", help="a workbook's sheet: its name, or its number from 1")
    add("--header-row", type=int, metavar="LINE", help="the line of the column names, from 1")
    add("--na", action="append", metavar="VALUE", help="also means missing; may be repeated")
    add(
        "--text-column",
        action="append",
        dest="text_columns",
        metavar="COLUMN",
        help="keep this column's cells as they are spelt; may be repeated",
    )
    add(
        "--code-column",
        action="append",
        dest="code_columns",
        metavar="COLUMN",
        help="keep this column's codes in place of its value labels; may be repeated",
    )


def _add_sampler(parser: ArgumentParser) -> _ArgumentGroup:
    """The arguments that `Model.fit` and `Model.export` share."""
    sampler = group(parser, "sampler")
    add = sampler.add_argument
    add("--seed", type=int, metavar="N", help="repeats the draws; default: a fresh one")
    add("--chains", type=int, metavar="N", help="default: 4")
    add("--draws", type=int, metavar="N", help="draws kept from each chain; default: 1000")
    add("--warmup", type=int, metavar="N", help="warm-up iterations; default: by the model")
    add("--adapt-delta", type=float, metavar="P", help="higher is slower and more careful")
    add("--threads", type=int, metavar="N", help="threads inside each chain")
    add("--prior-only", action="store_true", help="sample the prior, ignoring the response")
    return sampler


def _add_new_groups(flags: _ArgumentGroup) -> None:
    """What to do with a group that was not in the training rows."""
    flags.add_argument(
        "--new-groups",
        choices=("error", "zero", "average", "fresh"),
        help="an unseen group is an error (the default), has no effect, is averaged over, or drawn",
    )


EXAMPLES = {
    "fit": [
        "fit anes96 --formula 'party ~ s(age) + education' --family ordinal --seed 1 --out results",
        "fit randhie --formula 'visits ~ coinsurance + health' --hurdle '~ health'",
        "fit survey.csv --formula 'answer ~ age' --family ordinal --levels no maybe yes",
        "fit anes96 --formula 'tv_news ~ age' --trials 7 --from-csv bundle",
    ],
    "predict": [
        "predict results anes96 --out probabilities.csv",
        "predict results anes96 --of mean --level 0.9",
        "predict results --quantiles 0.1 0.5 0.9",
        "predict results new.csv --samples 100 --seed 1 --new-groups fresh",
    ],
    "average": [
        "average results --set age=30,50,70 --of probability",
        "average results anes96 --by vote",
    ],
    "slope": [
        "slope results --column age --by education",
        "slope results --column age --of exceedance --at Independent",
    ],
    "contrast": [
        "contrast results --before age=30 --after age=60",
        "contrast results --before 'education=Some college' --after education=PhD --of odds_ratio",
    ],
    "pairs": [
        "pairs results --column education",
        "pairs results --column age=30,50,70 --of exceedance_ratio --at Independent",
    ],
    "occupancy": [
        "occupancy trial --set arm=a,b --previous prev --times day=1:28 --absorbing dead",
        "occupancy trial baseline.csv --previous prev --times week=1,2,4 --cumulative",
    ],
    "ratios": ["ratios results --level 0.9"],
    "check": [
        "check results",
        "check results anes96 --by vote --frequencies",
    ],
    "code": [
        "code randhie --formula 'visits ~ s(chronic_diseases)'",
        "code anes96 --formula 'party ~ age' --family ordinal --show model",
    ],
    "export": [
        "export anes96 --formula 'tv_news ~ age' --trials 7 --out bundle",
        "export randhie --formula 'visits ~ health' --log-likelihood --out bundle --force",
    ],
}


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def build_parser() -> ArgumentParser:
    """The parser of the whole command line."""
    parser = _Parser(
        prog="stanbdctm",
        description="Bayesian transformation models for counts and ordered categories, in Stan.",
        epilog=_examples([lines[0] for lines in EXAMPLES.values()]),
    )
    parser.add_argument("--version", action="version", version=f"stanbdctm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, usage: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            usage=f"%(prog)s {usage} [options]",
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=_examples(EXAMPLES[name]),
        )

    saved, model = "FIT [TABLE]", "TABLE --formula FORMULA"
    _fit(fit := command("fit", model, "fit a model and print its summary"))
    _predict(command("predict", saved, "write a saved fit's predictions as CSV"))
    average = command("average", saved, "average a quantity over the rows, at each setting")
    _add_setting(average, "--set", "COLUMN=VALUES", "give every row each value, as in arm=a,b")
    slope = command("slope", f"{saved} --column COLUMN", "give a quantity's average derivative")
    slope.add_argument("--column", required=True, help="a column of numbers or dates")
    usage = f"{saved} --before COLUMN=VALUE --after COLUMN=VALUE"
    contrast = command("contrast", usage, "compare a quantity's averages at two settings")
    _add_setting(
        contrast, "--before", "COLUMN=VALUE", "the first setting; default: as the rows are"
    )
    _add_setting(contrast, "--after", "COLUMN=VALUE", "the second setting, likewise")
    pairs = command("pairs", f"{saved} --column COLUMN", "compare each pair of a column's levels")
    pairs.add_argument(
        "--column", required=True, help="a column, or some of its values, as in dose=0,10,20"
    )
    for question in (average, slope, contrast, pairs):
        _add_question(question)
    usage = f"{saved} --previous COLUMN --times COLUMN=VALUES"
    _occupancy(command("occupancy", usage, "give the chance of each state at each time"))
    _ratios(command("ratios", "FIT", "give the coefficients as odds, hazard or rate ratios"))
    _check(command("check", saved, "compare the rows with what a saved fit expects"))
    _code(command("code", model, "print a model's Stan program or its data"))
    usage = f"{model} --out FOLDER"
    _export(command("export", usage, "write a Stan bundle that runs without this package"))
    for name, subparser in commands.choices.items():
        if name != "ratios":  # It reads no table.
            _add_file(subparser)
        # A message about a saved fit may also name the arguments of its model.
        subparser.set_defaults(helps=(subparser.format_help, fit.format_help))
    return parser


def _examples(lines: list[str]) -> str:
    return "examples:\n" + textwrap.indent("\n".join(lines), "  stanbdctm ")


def _add_output(parser: ArgumentParser, metavar: str, what: str, required: bool = False) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar=metavar, required=required, help=what)
    add("--force", action="store_true", help="replace files that exist")


def _fit(parser: ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument("more", nargs="*", metavar="TABLE", help="further imputed tables, to pool")
    group(parser, "imputed tables").add_argument(
        "--imputations", metavar="COLUMN", help="pool the tables that this column numbers from 1"
    )
    add = group(parser, "search").add_argument
    add("--auto", action="store_true", help="choose whatever of the distribution is not stated")
    add("--budget", type=float, metavar="SECONDS", help="for --auto; default: 600; inf for none")
    add = _add_sampler(parser).add_argument
    add("--engine", choices=ENGINES, help="default: auto, whichever finishes sooner")
    add("--method", choices=METHODS, help="metropolis suits very many rows; laplace is approximate")
    add("--no-progress", dest="progress", action="store_false", help="show no progress bar")
    add(
        "--from-csv",
        nargs="+",
        metavar="FILE",
        help="do not sample: load CmdStan's CSV files for this model's bundle, or their folder",
    )
    add("--edited", action="store_true", help="with --from-csv: accept a program with other priors")
    _add_output(parser, "FOLDER", "write summary.csv, fit.bdctm, model.stan and report.html here")


def _add_saved_fit(parser: ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a saved fit, or the folder of fit --out")
    parser.add_argument(
        "table", metavar="TABLE", nargs="?", help=f"{TABLE}; default: the training rows"
    )


def _add_estimate(how: _ArgumentGroup, at: bool = True) -> None:
    add = how.add_argument
    if at:
        add(
            "--at",
            nargs="+",
            metavar="VALUE",
            help="the outcomes, or a quantile's levels, for --of",
        )
    add("--level", type=float, metavar="P", help="the interval's probability; default: 0.95")
    add("--no-summary", dest="summary", action="store_false", help="give a row for each draw")
    add("--draws", type=int, metavar="N", help="use only this many posterior draws")
    add(
        "--groups",
        choices=GROUPS,
        help="every row keeps its own group (the default), has no group effect, or averages them",
    )
    _add_new_groups(how)


def _predict(parser: ArgumentParser) -> None:
    _add_saved_fit(parser)
    add = parser.add_argument_group("what to give").add_mutually_exclusive_group().add_argument
    add("--pmf", action="store_true", help="P(Y = y) for each outcome; the default")
    add("--cdf", action="store_true", help="P(Y <= y) for each outcome")
    add("--mean", action="store_true", help="the mean")
    add("--quantiles", nargs="+", type=float, metavar="Q", help="quantiles at these levels")
    add("--samples", type=int, metavar="N", help="this many simulated responses")
    add("--of", choices=MEASURES, metavar="QUANTITY", help="this, with its interval: %(choices)s")
    how = group(parser, "prediction")
    how.add_argument(
        "--max-count",
        type=int,
        metavar="N",
        help="the last column of --pmf and --cdf; default: the largest count in training",
    )
    how.add_argument("--seed", type=int, metavar="N", help="for --samples and fresh group effects")
    _add_estimate(how)
    _add_output(parser, "FILE", "write here instead of to standard output")


def _add_question(parser: ArgumentParser) -> None:
    _add_saved_fit(parser)
    how = group(parser, "estimate")
    add = how.add_argument
    add("--of", choices=QUANTITIES, metavar="QUANTITY", help="%(choices)s; default: mean")
    add("--by", nargs="+", action="extend", metavar="COLUMN", help="average within these groups")
    add("--weights", metavar="COLUMN", help="weigh the rows by this, as for a census")
    add(
        "--correct",
        action=BooleanOptionalAction,
        help="correct the answer from the residuals; default: where the rows contradict it",
    )
    _add_estimate(how)
    _add_output(parser, "FILE", "write here instead of to standard output")


def _add_setting(parser: ArgumentParser, name: str, metavar: str, what: str) -> None:
    parser.add_argument(
        name, action="append", default=[], metavar=metavar, help=f"{what}; may be repeated"
    )


def _occupancy(parser: ArgumentParser) -> None:
    _add_saved_fit(parser)
    _add_setting(parser, "--set", "COLUMN=VALUES", "give every row each value, as in arm=a,b")
    how = group(parser, "states (TABLE has each person's first row)")
    add = how.add_argument
    add("--previous", required=True, metavar="COLUMN", help="the column of the state before")
    add(
        "--times",
        required=True,
        action="append",
        metavar="COLUMN=VALUES",
        help="the time of each step, as in day=1:28 or week=1,2,4; may be repeated",
    )
    add("--absorbing", nargs="+", metavar="STATE", help="the states that nobody leaves")
    add("--cumulative", action="store_true", help="sum over the times: the steps in each state")
    add("--weights", metavar="COLUMN", help="weigh the rows by this, as for a census")
    _add_estimate(how, at=False)
    _add_output(parser, "FILE", "write here instead of to standard output")


def _ratios(parser: ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a saved fit, or the folder of fit --out")
    parser.add_argument(
        "--level", type=float, default=0.95, metavar="P", help="the interval's probability"
    )
    parser.set_defaults(table=None)
    _add_output(parser, "FILE", "write here instead of to standard output")


def _check(parser: ArgumentParser) -> None:
    _add_saved_fit(parser)
    how = group(parser, "check")
    add = how.add_argument
    add("--by", nargs="+", action="extend", metavar="COLUMN", help="also check along these")
    add("--time", metavar="COLUMN", help="check serial correlation, within the groups of --by")
    add("--frequencies", action="store_true", help="give each outcome's frequency, within --by")
    _add_new_groups(how)
    _add_output(parser, "FILE", "write here instead of to standard output")


def _code(parser: ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument(
        "--show",
        choices=("program", "data", "model"),
        default="program",
        help="the Stan program (the default), its data as JSON, or the model with its priors",
    )
    _add_style(parser)
    _add_output(parser, "FILE", "write here instead of to standard output")


def _add_style(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--style",
        choices=("fast", "plain"),
        default="fast",
        help="the program that fit samples (the default), or one that reads like the paper",
    )


def _export(parser: ArgumentParser) -> None:
    _add_model(parser)
    _add_style(parser)
    _add_sampler(parser)
    extra = group(parser, "generated quantities")
    extra.add_argument("--log-likelihood", action="store_true", help="for each row")
    extra.add_argument("--replicates", action="store_true", help="a simulated response a row")
    extra.add_argument("--new", metavar="TABLE", help="probabilities for these rows")
    extra.add_argument("--max-count", type=int, metavar="N", help="the last count for --new")
    _add_new_groups(extra)
    _add_output(parser, "FOLDER", "write the bundle here", required=True)
