"""A raw table, from training to prediction."""

from pathlib import Path

import numpy as np
import pandas as pd

import tracenorm_torch as tn

RANDOM = np.random.default_rng(0)
Y = np.repeat(["café", "thé"], 20)
FRAME = pd.DataFrame(
    {
        "PassengerId": range(40),
        "price": np.where(np.arange(40) % 7, RANDOM.normal(1500, 300, 40).round(1), np.nan),
        "port": RANDOM.choice(["S", "C"], 40),
        "order": [f"{RANDOM.choice(['one', 'a big', 'no'])} cup of {drink} please" for drink in Y],
        "drink": Y,
    }
)


def test_a_spreadsheets_table_trains_and_predicts(tracenorm):
    FRAME.to_csv("a.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    assert "--encoding" in tracenorm("train a.csv --labels drink").mistake
    assert "--labels" in tracenorm("train a.csv --encoding cp1252").mistake
    trained = tracenorm("train a.csv --labels drink --encoding cp1252 --lam-ratio 0.01 --test a.csv --json")
    assert trained.json["accuracy"] == 1
    roles = {"labels": "drink", "numbers": "price", "categories": "port", "text": "order", "ids": "PassengerId"}
    assert [line.split() for line in trained.err.splitlines()[:5]] == [[role, repr(n)] for role, n in roles.items()]
    Path("new.csv").write_text("order;port;price;PassengerId\nthé, hot;Q;1.500;007\nCAFÉ;;;8\n", "utf-8")
    rows = tracenorm("predict model.safetensors new.csv --keep PassengerId").rows
    assert rows == [{"PassengerId": "007", "label": "thé"}, {"PassengerId": "8", "label": "café"}]
    assert tn.load("model.safetensors").predict(FRAME).tolist() == Y.tolist()


def test_a_backbone_needs_text(tracenorm):
    FRAME.to_csv("a.csv", index=False)
    assert "no column of text" in tracenorm("train a.csv --labels drink --ignore order --text-backbone x").mistake


def test_a_backbone_with_code_of_its_own_is_refused(tracenorm):
    FRAME.to_csv("a.csv", index=False)
    Path("own").mkdir()
    Path("own/modules.json").write_text('[{"type": "custom.Module"}]')
    assert "code of its own" in tracenorm("train a.csv --labels drink --text-backbone own").mistake
