"""Three correlated abilities in the Holzinger-Swineford scores."""

import pymlfa as mlfa

model = mlfa.cfa(
    """
    visual  =~ x1 + x2 + x3
    textual =~ x4 + x5 + x6
    speed   =~ x7 + x8 + x9
    """,
    mlfa.datasets.holzinger_swineford(),
)
fit = mlfa.sample(model, random_seed=1)
table = mlfa.summary(fit, standardized=True)

shown = table.loc[(table["op"] != "~1") & (table["sd"] > 0), "mean":].drop(columns="median")
print("\nStandardised estimates with 95% intervals\n")
print(shown.round(3).astype({"ess_bulk": int}).to_string())
