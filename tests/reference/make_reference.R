# Writes lavaan.json, the stored output that the tests compare with. Run it from this folder:
#     Rscript make_reference.R
# It needs lavaan and jsonlite. The stored file is from lavaan 0.6-14.
suppressMessages({library(lavaan); library(jsonlite)})

hs <- "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9\n"
two <- "f =~ x1 + x2 + x3\ng =~ x4 + x5 + x6\n"
line <- "i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4\ns =~ 0*t1 + 1*t2 + 2*t3 + 3*t4\n"
fw <- "level: 1\nfw =~ y1 + y2 + y3\n"
fb <- "level: 2\nfb =~ y1 + y2 + y3\n"
case <- function(syntax, ...) list(syntax = syntax, ...)

tables <- list(
  three_factors = case(hs),
  std_lv = case(hs, std_lv = TRUE),
  second_order = case(paste0(hs, "g =~ visual + textual + speed")),
  second_order_std_lv = case(paste0(hs, "g =~ visual + textual + speed"), std_lv = TRUE),
  cross_loading = case(paste0(hs, "visual =~ x9")),
  orthogonal = case(paste0(two, "g ~~ 0*f")),
  freed_marker = case("f =~ NA*x1 + x2 + x3\nf ~~ 1*f"),
  freed_and_labelled = case("f =~ NA*x1 + a*x1 + x2 + x3\nf ~~ 1*f"),
  tie_to_marker = case("f =~ a*x1 + a*x2 + x3"),
  start_on_marker = case("f =~ start(.5)*x1 + x2 + start(2)*x3"),
  labelled_unit_variance = case("f =~ x1 + x2 + x3\nf ~~ v*f", std_lv = TRUE),
  freed_unit_variance = case("f =~ 1*x1 + x2 + x3\nf ~~ NA*f", std_lv = TRUE),
  constant_expressions = case("f =~ -1*x1 + (1/2)*x2 + sqrt(4)*x3 + 1e-1*x4 + .5*x5 + x6"),
  single_indicator = case("f =~ x1\ng =~ x2 + x3 + x4\ng ~ f"),
  single_indicator_written = case("f =~ x1\nx1 ~~ x1\ng =~ x2 + x3 + x4"),
  single_indicator_shared = case("f =~ x1\ng =~ x2 + x3 + x1"),
  phantom = case(paste0(two, "p =~ 0\nf ~ p")),
  regression = case("y ~ x1 + x2 + x3"),
  label_is_not_a_product = case("y ~ x1*x2"),
  product = case("y ~ x1 + x2 + x1:x2"),
  many_outcomes = case("y1 + y2 + y3 ~ x1 + x2"),
  mediation = case("y ~ c*x + b*m\nm ~ a*x\nab := a*b\ntotal := c + ab"),
  two_mediators = case("y ~ m1 + m2\nm1 + m2 ~ x"),
  feedback = case("y1 ~ y2 + x1\ny2 ~ y1 + x2\ny1 ~~ y2"),
  mimic = case(paste0(two, "f + g ~ z1 + z2\nx3 ~ z1")),
  mixed_outcomes = case(paste0(two, "y ~ f\ng ~ f")),
  factor_beside_covariate = case(paste0(two, "y ~ f + g + z")),
  written_predictor_variance = case("y ~ x1 + x2 + x3\nx1 ~~ x1"),
  written_predictor_covariance = case("y ~ x1 + x2 + x3\nx2 ~~ x1"),
  written_predictor_mean = case("y ~ x1 + x2\nx2 ~ 1"),
  residual_covariances = case(paste0(two, "x4 ~~ x1\nx2 ~~ x5 + x6\nx1 ~~ g")),
  covariances_only = case("a ~~ b + c\nc ~~ b"),
  intercepts = case("f =~ x1 + x2 + x3\nx1 ~ 0*1\nx2 ~ 0.5*1\nx3 ~ m*1\nf ~ 1"),
  intercept_among_predictors = case("y ~ 1 + x\nz ~ 0*1 + x"),
  equal_modifier = case('f =~ x1 + x2 + equal("f=~x2")*x3 + label("k")*x4 + "k"*x5'),
  equality_constraint = case("f =~ x1 + a*x2 + b*x3 + x4\na == b"),
  numbered_labels = case("f =~ x1 + x2 + x3\nf ~ z1 + z2\n.p2. == .p3.\n.p13. == .p14."),
  layout = case("f =~ x1 + # first\n\n x2\n + x3; g =~ x4 + x5 ! second\n f =~ x6"),
  bounds = case("f =~ x1 + lower(0)*x2 + upper(2)*x3"),
  growth = case(line, growth = TRUE),
  growth_with_covariates = case(paste0(line, "i + s ~ x1 + x2\nt1 ~ c1\nt2 ~ c2"), growth = TRUE),
  configural = case(two, groups = 2),
  metric = case(two, groups = 2, group_equal = "loadings"),
  metric_std_lv = case(two, groups = 3, std_lv = TRUE, group_equal = "loadings"),
  scalar = case(two, groups = 2, group_equal = c("loadings", "intercepts")),
  partial = case(two, groups = 2, group_equal = c("loadings", "intercepts"),
                 group_partial = c("f=~x2", "x5~1")),
  equal_means = case(two, groups = 2, group_equal = c("loadings", "intercepts", "means")),
  strict = case(paste0(two, "x1 ~~ x4"), groups = 2, std_lv = TRUE, group_equal = c(
    "loadings", "residuals", "residual.covariances", "lv.variances", "lv.covariances")),
  equal_regressions = case(paste0(two, "g ~ f + z"), groups = 2, group_equal = "regressions"),
  group_vectors = case("f =~ x1 + c(a1, a2)*x2 + c(NA, 1)*x3 + c(b, b)*x4 + d*x5", groups = 2),
  labels_override = case("f =~ x1 + c(a1, a2)*x2 + x3", groups = 2, group_equal = "loadings"),
  group_blocks = case("group: 1\nf =~ x1 + a*x2 + x3\ngroup: 2\nf =~ x1 + a*x2 + x3 + x4",
                      groups = 2),
  group_blocks_equal = case("group: 1\nf =~ x1 + x2 + x3\ngroup: 2\nf =~ x1 + x2 + x3",
                            groups = 2, group_equal = c("loadings", "intercepts")),
  grouped_growth = case(line, growth = TRUE, groups = 2, group_equal = "means"),
  two_levels = case(paste0(fw, fb), levels = 2),
  two_levels_std_lv = case(paste0(fw, fb), levels = 2, std_lv = TRUE),
  two_levels_covariates = case(paste0(fw, "fw ~ x1 + x2\n", fb, "fb ~ w\ny1 ~~ 0*y1"), levels = 2),
  cross_level_equality = case(
    "level: within\nf =~ y1 + a*y2 + b*y3\nlevel: between\nf =~ y1 + a*y2 + b*y3", levels = 2),
  one_level_variables = case(paste0(fw, "fw =~ y4\n", fb, "fb =~ z\nv ~ fb"), levels = 2),
  latent_covariate = case("level: 1\ny ~ x\nlevel: 2\ny ~ x + w", levels = 2),
  repeated_headers = case(paste0(fw, fb, "level: 1\ny1 ~~ y2"), levels = 2),
  levels_in_groups = case(paste0("group: 1\n", fw, fb, "group: 2\n", fw, fb), levels = 2, groups = 2)
)

for (name in names(tables)) {
  x <- tables[[name]]
  table <- suppressWarnings(lavaanify(
    x$syntax, meanstructure = TRUE, fixed.x = TRUE, std.lv = isTRUE(x$std_lv),
    int.ov.free = !isTRUE(x$growth), int.lv.free = isTRUE(x$growth),
    auto.fix.first = !isTRUE(x$std_lv), auto.fix.single = TRUE, auto.var = TRUE,
    auto.cov.lv.x = TRUE, auto.cov.y = TRUE, ngroups = max(x$groups, 1),
    group.equal = x$group_equal, group.partial = x$group_partial))
  columns <- c("lhs", "op", "rhs", "block", "free", "ustart", "exo", "label", "plabel", "lower", "upper")
  tables[[name]]$table <- as.list(table[intersect(columns, names(table))])
}

# Maximum likelihood fits, on the bundled data with a fixed pattern of cells removed.
pupils <- read.csv("../../pymlfa/datasets/holzinger_swineford.csv")
pupils$class <- rank(rank(pupils$x4 + pupils$x7, ties.method = "first") + 60 * sin(1:301)) %/% 8
pupils$w <- cos(pupils$class)
holes <- pupils
for (k in 1:9) holes[(1:301 * (k + 1) + k) %% 17 == 0, paste0("x", k)] <- NA

fits <- list(
  three_factors = case(hs),
  incomplete = case(paste0(hs, "x1 ~~ x9"), incomplete = TRUE),
  second_order = case(paste0(hs, "g =~ visual + textual + speed"), std_lv = TRUE),
  mimic = case(paste0(hs, "visual + speed ~ ageyr + sex\ntextual ~ visual")),
  paths = case("x5 ~ c*ageyr + b*x4 + sex\nx4 ~ a*ageyr\nx6 ~ x4\nab := a*b"),
  scalar = case(hs, group = "school", group_equal = c("loadings", "intercepts")),
  two_levels = case(
    "level: 1\nf =~ x4 + x5 + x6\nf ~ ageyr\nlevel: 2\nb =~ x4 + x5 + x6\nb ~ w\nx5 ~~ 0*x5\nx6 ~~ 0*x6",
    cluster = "class")
)

for (name in names(fits)) {
  x <- fits[[name]]
  fit <- sem(x$syntax, if (isTRUE(x$incomplete)) holes else pupils, meanstructure = TRUE,
             missing = if (isTRUE(x$incomplete)) "ml" else "listwise", std.lv = isTRUE(x$std_lv),
             group = x[["group"]], cluster = x$cluster,
             group.equal = if (is.null(x$group_equal)) "none" else x$group_equal)
  stopifnot(lavInspect(fit, "post.check"))
  estimates <- parameterEstimates(fit, standardized = TRUE)
  columns <- c("lhs", "op", "rhs", "block", "est", "se", "std.lv", "std.all", "std.nox")
  fits[[name]]$estimates <- as.list(estimates[intersect(columns, names(estimates))])
  measures <- c("unrestricted.logl", "df", "baseline.chisq", "baseline.df", "cfi", "tli", "rmsea", "aic")
  fits[[name]]$measures <- as.list(fitMeasures(fit, measures))
  fits[[name]]$r_squared <- as.list(unlist(lavInspect(fit, "rsquare")))
  if (is.null(x[["group"]]) && is.null(x$cluster)) {
    fits[[name]]$residuals <- as.data.frame(as.table(unclass(resid(fit, type = "cor.bollen")$cov)))
  }
  fits[[name]]$log_likelihood <- as.numeric(logLik(fit))
}

one_per_line <- function(cases) {
  lines <- sapply(cases, toJSON, dataframe = "values", auto_unbox = TRUE, digits = 10, na = "null")
  paste0("{\n", paste0('"', names(cases), '": ', lines, collapse = ",\n"), "\n}")
}
writeLines(paste0('{"tables": ', one_per_line(tables), ',\n"fits": ', one_per_line(fits),
                  ',\n"class": ', toJSON(pupils$class), "}"), "lavaan.json")
