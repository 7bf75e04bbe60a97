"""The model of `imputation_model`, and its sampler.

Each modelled column is a monotone function of a latent normal variable, or a nominal column the
largest of several. The latent variables have regressions on the complete columns, random effects,
and residuals that covary at each level. The functions are estimated with the rest (a transformation
model; Hothorn, Möst and Bühlmann, 2018).

With an analysis the joint distribution is a product of three stages (Ibrahim, Chen and Lipsitz,
2002; Bartlett et al., 2015): the analysis's incomplete predictors; its response given its terms;
and the auxiliary columns given both.

`specify` decides what is modelled and how, `assembly` builds a chain's state from that, and
`chain` sweeps over it. A *unit* is a row or a cluster, and level 0 is that of the rows.
"""
