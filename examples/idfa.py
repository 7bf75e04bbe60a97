# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Do patients' moods swing more widely?
#
# Forty people rate six moods on 40 to 80 occasions. The data are simulated from the estimates of
# Asparouhov and Muthén (2012, Table 20), in which borderline personality disorder adds 0.61 to the
# mean of negative mood and 0.09 to its scale.

# %%
import pymlfa as mlfa

ratings = mlfa.datasets.simulate_moods(40, (40, 80), items=6, random_seed=1)
items = [f"y{k}" for k in range(1, 7)]
model = mlfa.idfa(ratings, items=items, person="person", covariates="borderline")
# Some variances lie near 0, and need more than the default draws.
fit = mlfa.sample(model, draws=3000, random_seed=1)

# %% [markdown]
# ## Check
#
# The data's spreads and correlations should lie among their replicates.

# %%
figure = mlfa.plot_ppc(fit, ["sd", "correlation"])

# %% [markdown]
# ## Answer
#
# The patients' higher mean shows clearly. Forty people cannot show a difference in scale of this
# size: its interval is wide, and includes 0. `scale_share` says how much of each item's differences
# in loading comes from that scale.

# %%
mlfa.summary(fit).query("rhs == 'borderline' or op == ':='")[["mean", "lower", "upper"]].round(2)

# %%
figure = mlfa.plot_loading_spread(fit)
