"""Groups of flags. A flag has the name of the library's argument, and the same default."""

from argparse import SUPPRESS, Action, ArgumentParser, _ArgumentGroup
from typing import Any

from stanbdctm.distributions.families import FAMILIES
from stanbdctm.distributions.links import LINKS
from stanbdctm.engines import ENGINES
from stanbdctm.errors import InputError
from stanbdctm.posterior.run import METHODS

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


def add_model(parser: ArgumentParser) -> None:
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
    add("--baseline-k", type=int, metavar="K", help="B-splines in a count's baseline; default: 8")
    add("--baseline-scale", choices=("log", "identity"), help="default: log, for log(y + 1)")


def add_file(parser: ArgumentParser) -> None:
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


def add_sampler(parser: ArgumentParser) -> _ArgumentGroup:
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


def add_engine(sampler: _ArgumentGroup) -> None:
    """The arguments that only `Model.fit` has."""
    add = sampler.add_argument
    add("--engine", choices=ENGINES, help="default: auto, whichever finishes sooner")
    add("--method", choices=METHODS, help="metropolis suits very many rows; laplace is approximate")
    add("--no-progress", dest="progress", action="store_false", help="show no progress bar")


def add_new_groups(flags: _ArgumentGroup) -> None:
    """What to do with a group that was not in the training rows."""
    flags.add_argument(
        "--new-groups",
        choices=("error", "zero", "average", "fresh"),
        help="an unseen group is an error (the default), has no effect, is averaged over, or drawn",
    )
