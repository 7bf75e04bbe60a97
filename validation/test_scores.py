"""Factor scores against lavPredict, on lavaan's Demo.twolevel. This needs R with lavaan."""

import numpy as np
import pandas as pd

import pymlfa as mlfa
from validation.compare import converged

SYNTAX = (
    "level: 1\nfw =~ y1 + y2 + y3\nfw ~ x1 + x2 + x3\nlevel: 2\nfb =~ y1 + y2 + y3\nfb ~ w1 + w2"
)
SCRIPT = """
fit <- sem(readLines("model.txt"), Demo.twolevel, cluster = "cluster")
write.csv(Demo.twolevel, "data.csv", row.names = FALSE)
for (level in 1:2) write.csv(lavPredict(fit, level = level), paste0(level, ".csv"))
"""


def test_scores_at_both_levels(tmp_path, run_r):
    (tmp_path / "model.txt").write_text(SYNTAX + "\n")
    run_r("lavaan", SCRIPT)
    fit = converged(mlfa.sem(SYNTAX, pd.read_csv(tmp_path / "data.csv"), cluster="cluster"))
    for number, (level, factor) in enumerate([("within", "fw"), ("cluster", "fb")], start=1):
        scores = mlfa.factor_scores(fit, level=level, progressbar=False)
        theirs = pd.read_csv(tmp_path / f"{number}.csv")[factor].to_numpy()
        correlation = np.corrcoef(scores[factor], theirs)[0, 1]
        # A correlation is blind to the scores' origin and scale, which the gap is not.
        gap = (abs(scores[factor] - theirs) / scores[f"{factor}_sd"]).max(skipna=False)
        print(f"\n{factor}: correlation {correlation:.6f}, largest gap {gap:.3f} posterior sds")
        assert correlation > 0.9999
        assert gap < 0.2
