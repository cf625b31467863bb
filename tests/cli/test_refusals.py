"""Tables and questions in doubt, through the command: each is refused, and its ways out run.

A way out is taken from the message as it stands, so a message cannot name a flag that fails.
"""

import io
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

ROWS = 400


@pytest.fixture
def random():
    return np.random.default_rng(1)


def table(name="a.csv", labels=None, **columns):
    frame = pd.DataFrame(columns)
    if labels:
        pyreadstat.write_dta(frame, name, variable_value_labels=labels)
    else:
        frame.to_csv(name, index=False)
    return frame


@pytest.fixture
def fit(run):
    """Fits into the folder `out`, and gives the posterior means."""

    def fit(words):
        run(f"fit {words} --seed 1 --chains 2 --draws 400 --no-progress --out out --force")
        return pd.read_csv("out/summary.csv", index_col="term")["mean"]

    return fit


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("stanbdctm.fit.Fit.report", lambda fit, path: None)


@pytest.fixture
def answer(run):
    return lambda line: pd.read_csv(io.StringIO(run(line).out), index_col=0)


@pytest.fixture
def refused(run):
    """Runs a line that must be refused with all these words."""

    def refused(line, *words):
        error = run(line, status=2).err
        assert [word for word in words if word not in error] == [], error

    return refused


def test_a_code_in_the_response(random, refused, fit):
    table(y=np.where(np.arange(ROWS) < 20, 99, random.poisson(3, ROWS)))
    model = "a.csv --formula y~1 --family poisson"
    refused(f"fit {model}", "--missing-values y=99 and --missing drop", "--missing-values y=.")
    dropped = fit(f"{model} --missing-values y=99 --missing drop")
    assert dropped["intercept"] == pytest.approx(np.log(3), abs=3 * (3 * ROWS) ** -0.5)
    assert fit(f"{model} --missing-values y=")["intercept"] > np.log(7)


def test_a_code_in_a_covariate(random, refused, fit):
    age = random.integers(20, 70, ROWS)
    table(y=random.poisson(np.exp(0.03 * age)), age=np.where(np.arange(ROWS) < 10, 999, age))
    model = "a.csv --formula y~age --family poisson"
    refused(f"fit {model}", "--missing-values age=999", "--missing-values age=.")
    dropped = fit(f"{model} --missing-values age=999 --missing drop")
    assert dropped["age"] == pytest.approx(0.03, abs=0.006)
    assert fit(f"{model} --missing-values age=")["age"] < 0.003


def test_an_answer_that_was_refused(random, refused, fit, answer):
    labels = {"y": {1: "a", 2: "b", 3: "c", 4: "d", 5: "e", 99: "Refused"}}
    rows = table("a.dta", labels, y=np.where(np.arange(ROWS) < 40, 99, random.integers(1, 6, ROWS)))
    model = "a.dta --formula y~1 --family ordinal"
    refused(f"fit {model}", "--missing-values y=Refused", "--missing-values y=.")
    fit(f"{model} --missing-values y=Refused --missing drop")
    assert answer("average out")["mean"].item() == pytest.approx(rows.y[40:].mean(), abs=0.02)
    assert "threshold[e|Refused]" in fit(f"{model} --missing-values y=")


def test_a_labelled_top_code(random, refused, fit):
    arm = np.arange(800) % 2
    y = np.minimum(random.poisson(4 * 2.0**arm), 8)
    table("a.dta", {"y": {8: "8 or more"}}, arm=arm, y=y)
    refused("fit a.dta --formula y~arm", "censored(y, 8) ~", "--missing-values y=.")
    censored = fit("a.dta --formula 'censored(y, 8) ~ arm' --family poisson")
    assert censored["arm"] == pytest.approx(np.log(2), abs=0.1)
    assert fit("a.dta --formula y~arm --family poisson --missing-values y=")["arm"] < 0.6


def test_labelled_codes_give_the_mean(random, fit, answer):
    labels = {"days": {0: "never", 1: "monthly", 4: "weekly", 30: "daily"}}
    rows = table("a.dta", labels, days=random.choice([0, 1, 4, 30], 300))
    fit("a.dta --formula days~1 --family ordinal")
    assert answer("average out")["mean"].item() == pytest.approx(rows.days.mean(), abs=0.2)


@pytest.mark.parametrize("word", ["Suppressed", "<10"])
def test_suppressed_counts(random, refused, fit, word):
    y = random.poisson(12, 300)
    small = y < 10
    table(y=np.where(small, word, y), low=np.where(small, 0, y), high=np.where(small, 9, y))
    refused("fit a.csv --formula y~1", "interval(low, high) ~")
    ranged = fit("a.csv --formula 'interval(low, high) ~ 1' --family poisson")
    assert np.exp(ranged["intercept"]) == pytest.approx(y.mean(), abs=0.2)


def test_a_row_of_totals_and_notes_are_left_out(random, fit, folder):
    people, clinics = random.integers(1000, 9000, 40), random.integers(0, 6, 40)
    y = random.poisson(people * 0.01 * np.exp(-0.15 * clinics))
    table(county=[f"c{i}" for i in range(40)], people=people, clinics=clinics, y=y)
    model = "a.csv --formula y~clinics --family poisson --exposure people"
    clean, text = fit(model), (folder / "a.csv").read_text()
    for ending in (f"Total,{people.sum()},{clinics.sum()},{y.sum()}\n", "\nSource: the register\n"):
        (folder / "a.csv").write_text(text + ending)
        pd.testing.assert_series_equal(fit(model), clean)


def test_a_missing_label_from_r(random, refused, fit, folder):
    labels = random.choice(['"f"', '"m"', "NA"], 300, p=[0.45, 0.45, 0.1])
    lines = "".join(f"{label},{random.poisson(3)}\n" for label in labels)
    (folder / "a.csv").write_text(f'"sex","y"\n{lines}')
    refused("fit a.csv --formula y~sex", "--missing drop")
    assert "sex[T.m]" in (kept := fit("a.csv --formula y~sex --family poisson --missing drop"))
    assert len(kept) == 2


def test_one_label_respelt(random, refused, fit):
    table(arm=["Control"] + ["drug", "control"] * 100, y=random.poisson(3, 201))
    refused("fit a.csv --formula y~arm", "'Control', 'control'", "I(arm)")
    assert len(fit("a.csv --formula 'y ~ I(arm)' --family poisson")) == 3


def test_a_stored_square(random, refused, fit, answer):
    age = random.uniform(20, 70, 800)
    table(age=age, age2=age**2, y=random.poisson(np.exp(-1 + 0.12 * age - 0.0013 * age**2)))
    contrast = "contrast out --before age=30 --after age=60"
    fit("a.csv --formula 'y ~ age + I(age**2)' --family poisson")
    together = answer(contrast).loc["difference"]
    assert together["lower"] < 0.4 < together["upper"]
    fit("a.csv --formula y~age+age2 --family poisson")
    refused(contrast, "I(age**2)", "--before age2=age2")
    refused("slope out --column age", "I(age**2)")
    both = answer(f"{contrast} --before age2=900 --after age2=3600").loc["difference"]
    assert both["mean"] == pytest.approx(together["mean"], abs=together["sd"] / 3)
    for rows in ("", "a.csv"):
        held = f"contrast out {rows} --before age=30 --after age=60"
        assert answer(f"{held} --before age2=age2 --after age2=age2")["mean"]["difference"] > 10


def test_stored_dummies(random, refused, fit, answer):
    level = random.integers(0, 3, 900)
    y = random.poisson(np.array([2, 4, 10])[level])
    table(b=1 * (level == 1), c=1 * (level == 2), y=y)
    fit("a.csv --formula y~b+c --family poisson")
    contrast = "contrast out --before b=0 --after b=1"
    refused(contrast, "Set them to 0", "--before c=c")
    after = answer(f"{contrast} --before c=0 --after c=0")["mean"]["after"]
    assert after == pytest.approx(y[level == 1].mean(), abs=0.03)
    assert answer(f"{contrast} --before c=c --after c=c")["mean"]["after"] > 8


def test_curves_bring_their_factor(random, fit, answer):
    arm, x = np.arange(ROWS) % 2, random.normal(size=ROWS)
    y = random.poisson(2 * 3.0**arm * np.exp(0.3 * np.sin(2 * x)))
    table(g=np.where(arm, "b", "a"), x=x, y=y)
    fit("a.csv --formula 'y ~ s(x, by=g)' --family poisson")
    ratio = answer("contrast out --before g=a --after g=b --of mean_ratio").loc["ratio"]
    assert ratio["mean"] == pytest.approx(3, abs=3 * ratio["sd"])


def test_a_smooth_goes_on_along_its_trend(random, fit, answer):
    table(t=np.arange(120), y=random.poisson(10 * np.exp(0.02 * np.arange(120))))
    table("new.csv", t=[143])
    fit("a.csv --formula 'y ~ s(t)' --family poisson")
    ahead = answer("predict out new.csv --of mean").iloc[0]
    assert ahead["lower"] < 175 < ahead["upper"]


def test_no_intercept(random, fit):
    table(g=["a", "b"] * 10, y=random.poisson(np.exp(2), 20))
    means = fit("a.csv --formula 'y ~ 0 + g' --family poisson --prior 'g=normal(2, 0.2)'")
    assert means.to_numpy() == pytest.approx([2, 2], abs=0.3)


def test_a_dummy_for_each_person(random, refused, run):
    person, x = np.arange(300) // 3, random.normal(size=300)
    latent = x + random.normal(size=100)[person] + random.logistic(size=300)
    table(id=person, x=x, y=np.digitize(latent, [-1.5, 0, 1.5]))
    line, prior = "code a.csv --family ordinal --formula", "--prior 'C(id)=normal(0, 1)'"
    refused(f"{line} 'y ~ x + C(id)'", "(1 | id)", prior)
    assert "group_id_sd" in run(f"{line} 'y ~ x + (1 | id)'").out
    assert "group_id_sd" not in run(f"{line} 'y ~ x + C(id)' {prior}").out


def test_no_flag_replaces_the_input(random, refused, folder):
    table("table.csv", x=random.normal(size=50), y=random.poisson(3, 50))
    before = (folder / "table.csv").read_bytes()
    refused("export table.csv --formula y~x --style plain --out . --force", "is an input")
    refused("code table.csv --formula y~x --out table.csv --force", "is an input")
    assert (folder / "table.csv").read_bytes() == before


def test_people_who_were_left_out_are_in_no_result(random, fit):
    y = np.append(random.poisson(3, 60), [np.nan] * 10)
    people = pd.Categorical(np.repeat([*"abcdef", "withdrew"], 10))
    pd.DataFrame({"id": people, "y": y}).to_parquet("a.parquet")
    fit("a.parquet --formula 'y ~ (1 | id)' --family poisson --missing drop")
    with zipfile.ZipFile("out/fit.bdctm") as saved:
        assert not any(b"withdrew" in saved.read(name) for name in saved.namelist())


@pytest.mark.parametrize(
    ("wrong", "named", "right"),
    [
        ("y~kg", "C(kg)", "'y ~ C(kg)'"),
        ("y~day", "C(day)", "'y ~ C(day)'"),
        ("'y ~ s(x, by=k)'", "by=C(k)", "'y ~ s(x, by=C(k))'"),
        ("'y ~ s(x, by=k)'", "by=I(k)", "'y ~ s(x, by=I(k))'"),
        ("'y ~ s(m, cyclic=(1, 12))'", "cyclic=(0, 12)", "'y ~ s(m, cyclic=(0, 12))'"),
        ("'y ~ mo(f, levels=None)'", "levels=[...]", "\"y ~ mo(f, levels=['lo', 'mid', 'hi'])\""),
        ("y+k~x", "I(y+k)", "'I(y+k) ~ x'"),
        ("'y ~ (f || m)'", "(1 | g) + (1 | g:f)", "'y ~ (1 | m) + (1 | m:f)'"),
        ("y~f --text-column ff", "Did you mean 'f'?", "y~f --text-column f"),
        ("'y ~ factor(m)'", "C(x)", "'y ~ C(m)'"),
        ("\"y ~ relevel(f, 'mid')\"", "Treatment(", "\"y ~ C(f, Treatment('mid'))\""),
        ("k~x --family multinomial", "--family ordinal", "k~x --family ordinal"),
        ("k~x --family ordinal --exposure m", "add it to the formula", "k~x+m --family ordinal"),
        ("'censored(y, side) ~ x'", "side ==", "'censored(y, side == 1) ~ x'"),
        ("'y ~ mrf(f)' --neighbours f=bad.csv", "'Mid'", "'y ~ mrf(f)' --neighbours f=map.csv"),
    ],
)
def test_a_formula_in_doubt(random, refused, run, wrong, named, right):
    number = random.integers(0, 30, ROWS)
    table(
        y=random.poisson(3, ROWS),
        x=random.normal(size=ROWS),
        kg=[f"{40 + i}kg" for i in number],
        day=[f"{i + 1:02}/01/2020" for i in number],
        k=random.integers(1, 4, ROWS),
        m=random.integers(1, 13, ROWS),
        f=random.choice(["lo", "mid", "hi"], ROWS),
        side=random.choice([-1, 0, 1], ROWS),
    )
    table("map.csv", first=["lo", "mid"], second=["mid", "hi"])
    table("bad.csv", first=["lo", "Mid"], second=["mid", "hi"])
    refused(f"code a.csv --formula {wrong}", named)
    assert "model {" in run(f"code a.csv --formula {right}").out


def test_a_mean_of_open_ended_levels(random, refused, fit, answer):
    levels, scores = np.array(["0", "1", "2", "5", "10+"]), np.array([0, 1, 2, 5, 12])
    level = random.integers(0, 5, ROWS)
    table(y=levels[level])
    model = f"a.csv --formula y~1 --family ordinal --levels {' '.join(levels)}"
    fit(model)
    refused("average out", "--scores")
    fit(f"{model} --scores 0 1 2 5 12")
    assert answer("average out")["mean"].item() == pytest.approx(scores[level].mean(), abs=0.06)


def test_an_empty_combination(random, refused, fit, answer):
    a = random.choice(["p", "q"], ROWS)
    table(
        y=random.poisson(3, ROWS), a=a, b=np.where(a == "p", "u", random.choice(["u", "v"], ROWS))
    )
    model, prior = "a.csv --formula y~a*b --family poisson", "--prior 'a[T.q]:b[T.v]=normal(0, 1)'"
    fit(model)
    refused("average out --set a=p --set b=v", prior)
    fit(f"{model} {prior}")
    empty = answer("average out --set a=p --set b=v").iloc[0]
    assert empty["upper"] / empty["lower"] > 5


def test_bytes_that_are_not_utf8(random, refused, fit):
    rows = pd.DataFrame({"y": random.poisson(3, 60), "f": ["bar", "café"] * 30})
    rows.to_csv("a.csv", index=False, encoding="cp1252")
    model = "a.csv --formula y~f --family poisson"
    refused(f"fit {model}", "--encoding, such as 'cp1252'")
    assert "f[T.café]" in fit(f"{model} --encoding cp1252")


@pytest.mark.parametrize("comment", ["// counts", "# counts"])
def test_json_behind_a_comment(refused, survey, folder, comment):
    (folder / "a.json").write_text(f"{comment}\n{survey.to_json(orient='records', indent=1)}")
    refused("code a.json --formula y~x", "line 1: this is not valid JSON")
