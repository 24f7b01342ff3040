"""Readers of the data sets as they are published. Each returns the examples, their labels and which rows test."""

import csv
import re
import tarfile
import zipfile
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
from PIL import Image

AS_TEXT = {"dtype": str, "keep_default_na": False}


def banking77(train, test):
    """train.csv and test.csv of PolyAI's banking_data, in that order"""
    rows = pd.concat([pd.read_csv(file, **AS_TEXT).assign(is_test=bool(i)) for i, file in enumerate((train, test))])
    return rows["text"].to_numpy(), rows["category"].to_numpy(), rows["is_test"].to_numpy()


def naics(index):
    """2012_NAICS_Index_File.xls"""
    codes, texts = pd.read_excel(index, **AS_TEXT).to_numpy().T[:2]
    return _cleaned_and_split((text, code) for text, code in zip(texts, codes, strict=True) if code.isdigit())


def onet(titles):
    """'Alternate Titles.txt' of O*NET's db_27_0_text.zip"""
    rows = pd.read_csv(titles, sep="\t", quoting=csv.QUOTE_NONE, **AS_TEXT)
    return _cleaned_and_split(zip(rows["Alternate Title"], rows["O*NET-SOC Code"], strict=True))


def wordnet(nouns):
    """data.noun of WordNet 3.0"""
    pairs = []
    for line in nouns.read_text().splitlines():
        if not line.startswith(" "):  # as the licence's lines do
            head, _, gloss = line.partition(" | ")
            fields = head.split()
            word, definition = fields[4].replace("_", " "), re.split('[;:] "', gloss)[0].strip()  # without examples
            pairs += [(f"{word}: {definition}", fields[i + 1]) for i, field in enumerate(fields) if field == "@"]
    return _cleaned_and_split(pairs)


def _cleaned_and_split(pairs):
    """Without repeats, texts of several labels and classes under five rows. Every fifth row of a class tests."""
    rows = pd.DataFrame([(text.strip(), label) for text, label in pairs], columns=["text", "label"])
    rows = (
        rows.assign(key=rows["text"].str.lower()).drop_duplicates(["key", "label"]).drop_duplicates("key", keep=False)
    )
    rows = rows[rows.groupby("label")["key"].transform("size") >= 5].sample(frac=1, random_state=0)
    return rows["text"].to_numpy(), rows["label"].to_numpy(), (rows.groupby("label").cumcount() % 5 == 4).to_numpy()


def cifar(archive):
    """cifar-100-binary.tar.gz"""
    parts = []
    with tarfile.open(archive) as files:
        for name, each in {"train": 120, "test": 30}.items():
            records = np.frombuffer(files.extractfile(f"cifar-100-binary/{name}.bin").read(), np.uint8)
            records = records.reshape(-1, 2 + 3 * 32 * 32)  # a coarse label, a fine label and three planes
            parts.append(np.vstack([records[records[:, 1] == label][:each] for label in range(100)]))
    records = np.vstack(parts)
    images = records[:, 2:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
    return images, records[:, 1], np.arange(len(records)) >= len(parts[0])


def omniglot(background, evaluation):
    """images_background.zip and images_evaluation.zip"""
    images, labels, drawers = [], [], []
    for archive in (background, evaluation):
        with zipfile.ZipFile(archive) as files:
            for path in sorted(map(PurePosixPath, files.namelist())):
                if path.match("images_*/*/character*/[0-9]*_[0-9]*.png"):  # alphabet, character and drawer
                    with files.open(str(path)) as file:
                        images.append(np.asarray(Image.open(file).convert("L")))
                    labels.append("-".join(path.parts[-3:-1]))
                    drawers.append(int(path.stem.split("_")[1]))
    return np.stack(images), np.array(labels), np.array(drawers) > 15
