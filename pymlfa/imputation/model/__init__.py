"""The model of `imputation_model`, and its sampler. docs/imputation-model.md lists its priors.

In row i of cluster c, a modelled column j has the equation

    T_j(y_ij) = x_i' b_j + z_i' u_cj + e_ij,

where the monotone T_j is estimated (Hothorn, Möst and Bühlmann, 2018). A nominal column has such an
equation for each category's utility. The residuals e_i are jointly normal, and so are the random
effects u_c together with the residuals of the cluster-level columns.

With an analysis, the distribution given the conditioning columns C is a product of stages (Ibrahim,
Chen and Lipsitz, 2002; Bartlett et al., 2015): p(X | C) p(Y, A | X, C), for the incomplete
predictors X, the response Y and the auxiliary columns A. A logistic, count or Cox response has a
likelihood of its own, so the second factor is then p(Y | X, C) p(A | Y, X, C). The columns of
earlier stages enter x_i of the later ones.

`specify` decides what is modelled, `equations` which terms each equation has, and `assembly` builds
a chain's state. A sweep of `sampler` draws the parameters (`latent`, `glm`), the covariances
(`levels`), and the missing values (`predictors`, `levels`). `chain` records the completed data.

A *unit* is a row or a cluster, and level 0 is that of the rows.
"""
