# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Are 40 schools enough?
#
# Before collecting data, simulate the study: four items, 40 schools of 15 pupils, and a tenth of
# the answers missing. How well will the loadings be known?

# %%
import pymlfa as mlfa

items = ["y1", "y2", "y3", "y4"]
truth = ["level: 1", *(f"w =~ 0.8*{x}; {x} ~~ 0.36*{x}" for x in items)]
truth += ["level: 2", *(f"b =~ 0.4*{x}; {x} ~~ 0.05*{x}" for x in items)]


def generate(rng):
    return mlfa.simulate(
        truth, cluster={"school": 40}, cluster_size=15, missing=0.1, random_seed=rng
    )


def build(data):
    return mlfa.multilevel_factor(data, cluster="school", within={"w": items}, between={"b": items})


study = mlfa.simulation_study(
    generate, build, truth={"w =~ y1": 0.8, "b =~ y1 @school": 0.4}, replications=40, random_seed=1
)
study.T.round(3)

# %% [markdown]
# ## Check
#
# Bias should be near 0 and coverage near 95%, each within about two Monte Carlo errors.

# %%
figure = mlfa.plot_study(study)

# %% [markdown]
# ## Answer
#
# For the pupils' loading, yes: its error is about 6% of its size. The schools' loading is nearly
# unbiased, but is known only to a quarter of its size.
