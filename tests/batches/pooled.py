"""A small pooled cohort, and its adjustment in plain NumPy."""

import numpy as np

from tests import plain


def cohort(seed, n=120, p=60, classes="AB", batches=4, signal=1.0, skew=0.6, scales=None, chunks=None):
    """Class goes with batch and with age. Every gene has an offset for each batch and a slope for age."""
    random = np.random.default_rng(seed)
    batch = np.arange(n) * batches // n
    codes = np.where(random.random(n) < skew, batch % len(classes), random.permutation(n) % len(classes))
    age, sex = 50 + 5 * codes + 8 * random.normal(size=n), random.choice(["f", "m", "x"], n)
    x = random.normal(size=(n, p)) + np.outer(age, random.normal(0, 0.05, p))
    x += np.outer(sex == "f", random.normal(size=p))
    x[:, : p // 5] += signal * random.normal(size=(len(classes), p // 5))[codes]
    x = (
        x * (1 if scales is None else np.array(scales)[batch, None])
        + 3 * random.normal(size=(batches, p))[batch]
    )
    labels, studies = np.array(list(classes))[codes], [f"study{b}" for b in batch]
    return plain.dataset(x, labels, chunks, study=studies, age=age, sex=sex)


def balanced_error(result):
    wrong = (result["predicted"] != result["label"]).to_series()
    return wrong.groupby(result["label"].to_series()).mean().mean()
