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
print(mlfa.report(fit))
