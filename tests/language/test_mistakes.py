import contextlib
import random
import re

import pytest
from support import small

import spatialfit
from spatialfit.language import limits

SUM = "sum(trees within 20: b * exp(-distance / scale))"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("estimate base;", "estimate base", [":5:14", "Add ';'"]),
        ("scale));", "scale))", [":9:", "Add ';'"]),
        ("/ scale", "/ scael", [":9:67", "Did you mean 'scale'?", "^^^^^"]),
        ("exp(", "epx(", ["Did you mean 'exp'?"]),
        ("exp(-distance / scale)", "exp(1, 2)", ["takes 1 argument"]),
        ("exp(-distance / scale)", "gaussian(distance)", ["gaussian(d, scale)"]),
        ("sum(trees", "sum(tree", ["Did you mean 'trees'?"]),
        ("sum(trees", "sum(plots", ["points, not objects"]),
        ("estimate base", "estimat base", ["Did you mean 'estimate'?"]),
        ("estimate base", "var base", ["Did you mean 'estimate'?"]),
        ("within", "witin", ["Did you mean 'within'?"]),
        ("[-10, 10]", "[10, -10]", [":6:", "in [-10, 10]"]),
        ("step 1", "step 0", ["above 0"]),
        ("step 1", "step 1e-12", ["'scale' is too large"]),
        ("in [1, 10] step 1", "step 1", ["in [LO, HI]"]),
        ("in [1, 10] step 1", "in {1, 2} step 1", ["twice"]),
        ("-distance / scale", "distance ** scale", ["^"]),
        ("within 20", "within 20 where trees.type = 1", ["=="]),
        ("within 20", "within 20 where 1 < distance < 5", ["one comparison"]),
        ("within 20", "within distance", ["radius cannot depend"]),
        ("base +", "base * distance +", ["outside a sum"]),
        ("base +", "b +", ["b[LEVEL]"]),
        ("base +", "base[1] +", ["0 per columns"]),
        ("base +", '"one" +', ["not text"]),
        ("b * exp", f"{SUM} * exp", ["another sum"]),
        ("plots.value", "plots.value - base", ["left side"]),
        ("estimate base;", "estimate base; const base = 1;", ["defined twice"]),
        ("estimate base;", "let base = other; let other = base;", ["base -> other -> base"]),
        ("estimate base;", "form f(x) = f(x); let base = f(1);", ["f -> f"]),
        ("estimate base;", "estimate base; minimize square;", ["'squares'"]),
        ("estimate base;", "estimate base; subject to b <= 1;", ["b[LEVEL]"]),
        ("estimate base;", "estimate base; subject to b[1] * b[2] <= 1;", ["linear"]),
        ("estimate base;", "estimate base; subject to base < 1;", ["<="]),
        ('"plots.csv"', '"plots.csv', ["Close the quotes"]),
        ("base +", "base \u200b+", ["U+200B"]),
        ('points plots from "plots.csv";', "", ["no 'points'"]),
    ],
)
def test_an_error_shows_the_position_and_a_remedy(old, new, words):
    assert old in small.TEXT
    with pytest.raises(spatialfit.ModelError) as caught:
        small.load(small.TEXT.replace(old, new, 1))
    message = str(caught.value)
    assert re.search(r"<model>:\d+:\d+: .*\n.*\n *\^", message)
    assert [word for word in words if word not in message] == []


def test_one_mistake_is_not_reported_again_where_its_name_is_used():
    with pytest.raises(spatialfit.ModelError) as caught:
        small.load(small.TEXT.replace("in [-10, 10]", "in [-10 10]"))
    assert not caught.value.mistakes


def test_imports_give_forms_and_constants_once(tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "a.sfit").write_text(
        'import "b.sfit"; form f(x) = k * x; estimate z;', encoding="utf-8"
    )
    (tmp_path / "lib" / "b.sfit").write_text("const k = 3;", encoding="utf-8")
    text = 'import "lib/a.sfit"; import "lib/b.sfit"; points p; fit p.y = f(2);'
    fit = spatialfit.loads(text, folder=tmp_path).fit(p={"y": [0]})
    assert (fit.objective, fit.estimates) == (36, {})


def test_import_cycle_is_refused(tmp_path):
    (tmp_path / "a.sfit").write_text('import "b.sfit"; points p; fit p.y = 1;', encoding="utf-8")
    (tmp_path / "b.sfit").write_text('import "./a.sfit";', encoding="utf-8")
    with pytest.raises(spatialfit.ModelError, match=r"cycle: a\.sfit -> b\.sfit -> a\.sfit"):
        spatialfit.load(tmp_path / "a.sfit")


DOUBLING = "".join(f"let a{i + 1} = a{i} + a{i};" for i in range(60))
DOUBLING_FORMS = "".join(f"form f{i + 1}(x) = f{i}(x) * f{i}(x);" for i in range(40))
CHAIN = "".join(f"let a{i} = a{i + 1};" for i in range(3000))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("#" * (limits.FILE_BYTES + 1), "256,000 bytes"),
        ("fit p.y = " + "exp(" * 5000 + "p.x" + ")" * 5000 + ";", "100 levels"),
        ("fit p.y = " + "-" * 5000 + "p.x;", "100 levels"),
        (f"let a0 = p.x; {DOUBLING} fit p.y = a60;", "50,000 operations"),
        (f"form f0(x) = x; {DOUBLING_FORMS} fit p.y = f40(1);", "50,000 operations"),
        (f"{CHAIN} let a3000 = 1; fit p.y = a0;", "100 levels"),
    ],
    ids=["size", "calls", "signs", "let", "form", "chain"],
)
def test_limits(text, words):
    with pytest.raises(spatialfit.ModelError, match=words):
        spatialfit.loads(f"points p; {text}")


def test_a_model_at_the_nesting_limit_still_fits():
    nested = "abs(" * 94 + "distance / s" + ")" * 94
    text = f"{small.TABLES} estimate s in [1, 9]; fit plots.value = sum(trees within 9: {nested});"
    assert small.fit(text).to_dict()["status"] == "refined"


def test_fuzzed_models_give_only_clean_errors():
    sources = [
        path.read_text(encoding="utf-8") for path in sorted((small.ROOT / "models").glob("*.sfit"))
    ]
    pieces = [re.findall(r"#.*|\w+|\s+|.", text) for text in (*sources, *[small.TEXT] * 9)]
    words = sorted({word for text in pieces for word in text} | set("\"'{}[]\0é“\\") | {"1e999"})
    rng, accepted = random.Random(4), 0
    for _ in range(500):
        tokens = list(rng.choice(pieces))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(tokens))
            tokens[at : at + rng.randint(0, 2)] = rng.choices(words, k=rng.randint(0, 2))
        with contextlib.suppress(spatialfit.SpatialfitError):
            model = small.load("".join(tokens))
            accepted += 1
            model.fit(time_limit=0.2).to_dict()
    assert 10 < accepted < 400
