"""Default fits against maximum likelihood fits in R, and against the paper's authors' own."""

import re

import pytest

from stanbdctm import Model

LINKS = ("logit", "probit", "cloglog", "loglog")
WINE = {"family": "ordinal"}
HOUSING = {"family": "ordinal", "levels": ["Low", "Medium", "High"], "weights": "Freq"}
PATENT = "ncit ~ ncountry + year + nclaims + opp + biopharm + ustwin + patus + patgsgr"
BIOCHEMISTS = "art ~ fem + mar + kid5 + phd + ment"
MODELS = {
    **{f"wine_{link}": ("rating ~ temp + contact", {"link": link, **WINE}) for link in LINKS},
    "wine_nominal": ("rating ~ temp + cs(contact)", WINE),
    "wine_mixed": ("rating ~ temp + contact + (1 | judge)", WINE),
    **{f"housing_{k}": ("Sat ~ Infl + Type + Cont", {"link": k, **HOUSING}) for k in LINKS},
    "housing_nominal": ("Sat ~ Infl + Cont + cs(Type)", HOUSING),
    "housing_scale": ("Sat ~ Infl + Type + Cont", {"scale": "~ Cont", **HOUSING}),
    **{f"patent_{link}": (PATENT, {"link": link}) for link in LINKS[:2]},
    **{f"biochemists_{link}": (BIOCHEMISTS, {"link": link}) for link in LINKS[:2]},
}
STANDARD_ERRORS = {"wine": 0.6, "housing": 0.25, "patent": 0.25, "biochemists": 0.25}


def summary_of(model):
    return model.fit(seed=1, engine="embedded", progress=False).summary()


def in_r(label):
    """R's name for a row of the summary, and the sign between them."""
    name = re.sub(r"\[T\.(\w+)\]", r"\1", label).replace("scale: ", "log_scale.")
    if not (cut := re.fullmatch(r"(\w+)\[(.+)\]", name)):
        return name, 1
    return (cut[2], 1) if cut[1] == "threshold" else (f"{cut[2]}.{cut[1]}", -1)


def gaps_in_standard_errors(summary, reference):
    ours = {in_r(label)[0]: (in_r(label)[1], row) for label, row in summary.iterrows()}
    gaps = {}
    for name, estimate in reference["estimate"].items():
        sign, row = ours[name.removesuffix(".(Intercept)")]
        # cotram gave no standard errors on the biochemists.
        error = reference["se"][name] if reference["se"] else row["sd"]
        gaps[name] = abs(sign * row["mean"] - estimate) / error
    return gaps


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * n.startswith(("patent", "bio"))) for n in MODELS],
)
def test_coefficients_agree_with_r(name, references, request):
    data, (formula, options) = name.split("_")[0], MODELS[name]
    summary = summary_of(Model(formula, request.getfixturevalue(data), **options))
    gaps = gaps_in_standard_errors(summary, references[name])
    worst = max(gaps, key=gaps.get)
    print(f"{name}: {worst} is {gaps[worst]:.2f} standard errors away")
    assert gaps[worst] <= STANDARD_ERRORS[data], worst
    if "sd_judge" in references[name]:
        scale = summary.loc["sd(1 | judge)"]
        assert abs(scale["mean"] - references[name]["sd_judge"]) < 0.6 * scale["sd"]


@pytest.mark.slow
def test_the_authors_three_patent_coefficients(patent):
    authors = {"ncountry": -0.105, "year": -0.451, "nclaims": 0.183}
    scaled = patent.assign(**{c: (patent[c] - patent[c].mean()) / patent[c].std() for c in authors})
    model = Model("ncit ~ ncountry + year + nclaims", scaled, link="logit")
    means = summary_of(model)["mean"][list(authors)]
    print(means.round(4).to_dict())
    assert means.to_dict() == pytest.approx(authors, abs=0.01)
