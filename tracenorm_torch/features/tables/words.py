"""The features of one column of text, by scikit-learn's transformers, or of categories."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from tracenorm_torch.labels import codes_by_value, plain_number

_MOST_TERMS = 50_000  # words, and as many n-grams: the rarer ones cost time and add nothing
_GRAM_LENGTH = 4
_LEAST_TEXTS_A_GRAM = 3  # a rarer n-gram says no more than its word does
_WORD = re.compile(r"[^\s!-/:-@\[-`{-~\u00a0-\u00bf\u2000-\u206f\u3000-\u303f]+")  # \w lacks vowel signs


def split_words(text: str) -> list[str]:
    """In lower case and without punctuation. Chinese and Japanese have no blanks, so there each character is one."""
    spaced = re.sub(r"[\u3040-\u30ff\u3400-\u9fff]", r" \g<0> ", unicodedata.normalize("NFKC", text).casefold())
    return _WORD.findall(spaced)


def split_grams(text: str) -> list[str]:
    """Runs of characters, which match other forms of a word, and across a blank pairs of words."""
    joined = f" {' '.join(split_words(text))} "
    return [joined[start : start + _GRAM_LENGTH] for start in range(len(joined) - _GRAM_LENGTH + 1)]


ANALYZERS = {"words": split_words, "grams": split_grams}


def fit_terms(analyzer: str, texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The vocabulary of these distinct texts, and each term's inverse document frequency."""
    from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer

    if not any(map(ANALYZERS[analyzer], texts)):
        return [], np.empty(0, np.float32)
    counter = CountVectorizer(analyzer=ANALYZERS[analyzer], binary=True, dtype=np.float32)
    counts = counter.fit_transform(texts)
    frequencies = np.bincount(counts.indices)
    kept = np.sort(np.argsort(-frequencies, kind="stable")[:_MOST_TERMS])
    kept = kept[frequencies[kept] >= (_LEAST_TEXTS_A_GRAM if analyzer == "grams" else 1)]
    return counter.get_feature_names_out()[kept].tolist(), TfidfTransformer().fit(counts).idf_[kept].astype(np.float32)


def tfidf(analyzer: str, terms: list[str], idf: np.ndarray, texts: Sequence[str]) -> Any:
    """Sparse rows of unit length, or of zeros if no term is known."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    vectorizer = TfidfVectorizer(analyzer=ANALYZERS[analyzer], vocabulary=terms, sublinear_tf=True, dtype=np.float32)
    vectorizer.idf_ = idf
    return vectorizer.transform(texts)


def one_hot(categories: list[str], values: Sequence[str]) -> Any:
    """Sparse rows with a single 1, or of zeros for a value that is not among the categories.

    pandas and spreadsheets turn 01 into 1, so a number that is no category matches the one that has its value.
    """
    import scipy.sparse

    places = {category: place for place, category in enumerate(categories)}
    by_value = codes_by_value(categories)
    columns = np.array([places.get(value, by_value.get(plain_number(value), -1)) for value in values], np.int32)
    (rows,) = (columns >= 0).nonzero()
    entries = np.ones(len(rows), np.float32), (rows.astype(np.int32), columns[rows])
    return scipy.sparse.csr_matrix(entries, (len(values), len(categories)))
