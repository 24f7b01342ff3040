import numpy as np
import scipy.sparse


def nuisance(rows, seed=0, features=12, classes=6):
    """Class means of rank 2, under noise that is several times as large in three directions."""
    fixed, random = np.random.default_rng(0), np.random.default_rng(seed + 1)
    means, noisy = fixed.normal(size=(classes, 2)) @ fixed.normal(size=(2, features)), fixed.normal(size=(3, features))
    labels = np.arange(rows) % classes
    noise = random.normal(size=(rows, features)) + random.normal(size=(rows, 3)) @ noisy
    return means[labels] + noise, labels


def clouds(labels, seed=0, features=30, spread=1.0, signal=1.0):
    """A round cloud for each class. The centres are the same for every seed, and of full rank."""
    centres = signal * np.random.default_rng(0).normal(size=(labels.max() + 1, features))
    return centres[labels] + spread * np.random.default_rng(seed + 1).normal(size=(len(labels), features))


def texts(rows, seed=0, classes=12, width=1500):
    """Counts of words: three from the row's own class and its neighbours, and three of any kind."""
    random, labels = np.random.default_rng(seed), np.arange(rows) % classes
    words = np.c_[5 * labels[:, None] + random.integers(12, size=(rows, 3)), random.integers(width, size=(rows, 3))]
    entries = np.ones(words.size, "f"), (np.arange(words.size) // 6, words.ravel())
    return scipy.sparse.csr_array(entries, (rows, width)), labels


X, y = nuisance(150)
TEST = nuisance(3000, seed=1)
QUICK = {"validation": 0.3}
