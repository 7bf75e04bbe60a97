# Writes scale_validation.json: rotations by GPArotation, modification indices by lavaan, and item
# information by mirt. Run it from this folder. The file holds the packages' versions.
#     Rscript make_scale_validation.R
suppressMessages({library(GPArotation); library(lavaan); library(mirt); library(jsonlite)})
set.seed(1)
pupils <- read.csv("../../pymlfa/datasets/holzinger_swineford.csv")
items <- paste0("x", 1:9)

unrotated <- unclass(factanal(pupils[items], 3, rotation = "none")$loadings)
target <- matrix(0, 9, 3)
target[cbind(1:9, rep(1:3, each = 3))] <- NA
rotate <- function(f, ...) {
  result <- f(unrotated, ..., eps = 1e-8, maxit = 50000, randomStarts = 30)
  list(loadings = unclass(result$loadings), phi = if (result$orthogonal) diag(3) else result$Phi)
}
rotations <- list(
  "geomin" = rotate(geominQ, delta = 0.001),
  "geomin(0.5)" = rotate(geominQ, delta = 0.5),
  "geomin(orthogonal)" = rotate(geominT, delta = 0.001),
  "quartimin" = rotate(quartimin),
  "oblimin(-0.5)" = rotate(oblimin, gam = -0.5),
  "oblimin(kaiser)" = rotate(oblimin, normalize = TRUE),
  "varimax" = rotate(Varimax),
  "varimax(kaiser)" = rotate(Varimax, normalize = TRUE),
  "target" = rotate(targetQ, Target = target),
  "target(orthogonal)" = rotate(targetT, Target = target),
  "bi-geomin(0.01)" = rotate(bigeominQ, delta = 0.01),
  "bi-geomin(orthogonal, 0.01)" = rotate(bigeominT, delta = 0.01)
)

three <- "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; h =~ x7 + x8 + x9"
indices <- function(syntax, ...) {
  fit <- sem(syntax, pupils, meanstructure = TRUE, ...)
  names <- c("lhs", "op", "rhs")
  list(syntax = syntax, estimates = parTable(fit)[c(names, "group", "est")],
       indices = suppressWarnings(modindices(fit)),
       equalities = if (any(parTable(fit)$op == "==")) lavTestScore(fit)$uni$X2)
}
modification <- list(
  cfa = indices(three),
  paths = indices("x4 ~ x1 + x2; x5 ~ x4; x6 ~ x5"),
  groups = indices(three, group = "school", group.equal = c("loadings", "intercepts"))
)

answers <- as.data.frame(lapply(pupils[items[4:6]], function(x) (x > 1.8) + (x > 3.2)))
graded <- mirt(answers, 1, "graded", verbose = FALSE)
theta <- matrix(c(-2, -0.5, 0, 1, 3))
irt <- list(
  slope_intercept = coef(graded, simplify = TRUE)$items,
  parameters = coef(graded, simplify = TRUE, IRTpars = TRUE)$items,
  theta = c(theta),
  information = sapply(1:3, function(k) iteminfo(extract.item(graded, k), theta)),
  probabilities = probtrace(extract.item(graded, 1), theta)
)

packages <- c("GPArotation", "lavaan", "mirt")
write_json(list(
  versions = lapply(setNames(packages, packages), function(x) format(packageVersion(x))),
  unrotated = unrotated, rotations = rotations, modification = modification, irt = irt
), "scale_validation.json", digits = 8, auto_unbox = TRUE)
