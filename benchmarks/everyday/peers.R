# The peer of each job in jobs.py, under the job's name.
#   prepare(data)   reshapes the data, off the clock. It is optional.
#   fit(data)       is timed. It computes estimates and standard errors, and no more.
#   estimates(fit)  returns them on pymlfa's scale, named as in its summary().

loading_lines <- function(factors) {
  paste(names(factors), "=~", sapply(factors, paste, collapse = " + "), collapse = "\n")
}
big_five <- loading_lines(sapply(c("A", "C", "E", "N", "O"), paste0, 1:5, simplify = FALSE))

# pymlfa's time includes no test of fit, so lavaan is spared its saturated and baseline models.
# The option usual.call times it as people call it, with those.
without_tests <- function(fitter, ...) {
  if (getOption("usual.call")) return(do.call(fitter, list(...)))
  do.call(fitter, list(..., test = "none", h1 = FALSE, baseline = FALSE))
}

# The free parameters. Ordinal items must be coded 1, 2, ..., which names their thresholds.
lavaan_estimates <- function(fit) {
  stopifnot(lavInspect(fit, "converged"))
  rows <- subset(parTable(fit), free > 0)
  is_threshold <- rows$op == "|"
  category <- as.integer(sub("t", "", rows$rhs[is_threshold]))
  rows$rhs[is_threshold] <- paste0(category, "|", category + 1)
  labels <- trimws(paste(rows$lhs, rows$op, rows$rhs))
  if (!is.null(rows$level)) {
    between <- rows$block == 2
    labels[between] <- paste0(labels[between], " @", lavInspect(fit, "cluster"))
  }
  setNames(rows$est, labels)
}

peers <- list()

peers$cfa <- list(
  fit = function(data) {
    model <- "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
    without_tests("cfa", model, data, std.lv = TRUE, meanstructure = TRUE)
  },
  estimates = lavaan_estimates
)

peers$incomplete_cfa <- list(
  fit = function(data) without_tests("cfa", big_five, data, std.lv = TRUE, missing = "fiml"),
  estimates = lavaan_estimates
)

# The factors are given pymlfa's order, by the variance that they explain, and its signs.
peers$efa <- list(
  fit = function(data) {
    items <- paste0(rep(c("A", "C", "E", "N", "O"), each = 5), 1:5)
    without_tests("efa", data = data[items], nfactors = 5, missing = "fiml", output = "lavaan",
                  rotation = list("geomin", geomin.epsilon = 0.01))
  },
  estimates = function(fit) {
    solution <- lavInspect(fit, "std")
    explained <- diag(solution$psi %*% crossprod(solution$lambda))
    loadings <- unclass(solution$lambda)[, order(-explained)]
    loadings <- sweep(loadings, 2, sign(colSums(loadings)), "*")
    setNames(c(loadings), paste0("f", col(loadings), " =~ ", rownames(loadings)))
  }
)

peers$two_level_cfa <- list(
  fit = function(data) {
    tests <- setdiff(names(data), "school")
    model <- paste("level: 1", loading_lines(list(pupil_ability = tests)),
                   "level: 2", loading_lines(list(school_ability = tests)), sep = "\n")
    without_tests("cfa", model, data, cluster = "school", std.lv = TRUE, missing = "fiml")
  },
  estimates = lavaan_estimates
)

peers$random_slope <- list(
  fit = function(data) lmer(mAch ~ cses * (meanses + catholic) + (cses | school), data),
  estimates = function(fit) {
    fixed <- fixef(fit)
    between <- VarCorr(fit)$school
    c("mAch ~1 @school" = fixed[["(Intercept)"]],
      "mAch ~ meanses @school" = fixed[["meanses"]],
      "mAch ~ catholic @school" = fixed[["catholic"]],
      "slope ~1 @school" = fixed[["cses"]],
      "slope ~ meanses @school" = fixed[["cses:meanses"]],
      "slope ~ catholic @school" = fixed[["cses:catholic"]],
      "mAch ~~ mAch @school" = between[1, 1],
      "slope ~~ mAch @school" = between[1, 2],
      "slope ~~ slope @school" = between[2, 2],
      "mAch ~~ mAch" = sigma(fit)^2)
  }
)

peers$graded_response <- list(
  fit = function(data) mirt(data, 1, itemtype = "graded", SE = TRUE, verbose = FALSE),
  estimates = function(fit) {
    items <- coef(fit, simplify = TRUE)$items
    # mirt's intercepts are the thresholds with the opposite sign.
    thresholds <- outer(rownames(items), paste0(1:5, "|", 2:6), paste, sep = " | ")
    setNames(c(items[, 1], -items[, -1]), c(paste("N =~", rownames(items)), thresholds))
  }
)

# With unit factor variances, the estimates of lavaan's delta parameterisation are standardised.
peers$ordinal_cfa <- list(
  fit = function(data) {
    without_tests("cfa", big_five, data, std.lv = TRUE, ordered = TRUE, missing = "pairwise")
  },
  estimates = lavaan_estimates
)

# mice has its default methods, and shares the imputations among as many cores as pymlfa has.
peers$imputation <- list(
  prepare = function(data) transform(data, gen = as.ordered(gen), phb = as.ordered(phb)),
  fit = function(data) {
    cores <- getOption("mc.cores")
    impute <- function(seed) {
      complete(mice(data, m = 20 / cores, maxit = 10, seed = seed, printFlag = FALSE), "long")
    }
    do.call(rbind, parallel::mclapply(seq_len(cores), impute))
  },
  estimates = function(fit) colMeans(fit[c("hgt", "wgt", "bmi", "hc", "tv")])
)

peers$cohort <- list(
  fit = peers$imputation$fit,
  estimates = function(fit) colMeans(fit[c("sbp", "wt82", "alcoholhowmuch", "pregnancies")])
)

peers$growth <- list(
  fit = function(data) {
    times <- seq_along(data) - 1
    model <- loading_lines(list(i = paste0("1*", names(data)), s = paste0(times, "*", names(data))))
    without_tests("growth", model, data)
  },
  estimates = lavaan_estimates
)

# A reduced-rank random effect of rank 1 is a factor of unit variance.
peers$counts <- list(
  prepare = function(data) {
    counts <- setNames(stack(data[paste0("y", 1:5)]), c("count", "item"))
    data.frame(counts, pupil = seq_len(nrow(data)), data[c("school", "neighbourhood")])
  },
  fit = function(data) {
    glmmTMB(count ~ 0 + item + rr(0 + item | pupil, d = 1) + (1 | school) + (1 | neighbourhood),
            data, family = poisson)
  },
  estimates = function(fit) {
    items <- paste0("y", 1:5)
    covariances <- VarCorr(fit)$cond
    c(setNames(sqrt(diag(covariances$pupil)), paste("trouble =~", items)),
      setNames(fixef(fit)$cond, paste(items, "~1 @neighbourhood")),
      "school_effect =~ y1 @school" = sqrt(covariances$school[1]),
      "neighbourhood_effect =~ y1 @neighbourhood" = sqrt(covariances$neighbourhood[1]))
  }
)

peers$random_items <- list(
  fit = function(data) glmer(agrees ~ (1 | person) + (1 | item), data, binomial("probit")),
  estimates = function(fit) {
    variances <- VarCorr(fit)
    c("ability =~ agrees @person" = sqrt(variances$person[1]),
      "agrees | 0|1 @item" = -fixef(fit)[[1]],
      "agrees ~~ agrees @item" = variances$item[1])
  }
)

# A true pretest is a factor with one indicator, whose error variance is known. Its within and
# between parts share a slope, as they do in a regression on their sum.
peers$measurement_error <- list(
  fit = function(data) {
    model <- sprintf("
      level: 1
        true_maths =~ maths; maths ~~ %f*maths
        true_literacy =~ literacy; literacy ~~ %f*literacy
        posttest ~ b_maths*true_maths + b_literacy*true_literacy
      level: 2
        posttest ~ b_maths*maths + b_literacy*literacy + class_size
        maths + literacy ~ class_size
        maths ~~ literacy", 0.1 * var(data$maths), 0.1 * var(data$literacy))
    without_tests("sem", model, data, cluster = "classroom")
  },
  estimates = function(fit) {
    estimates <- lavaan_estimates(fit)
    c("posttest ~ maths" = estimates[["posttest ~ true_maths"]],
      "posttest ~ literacy" = estimates[["posttest ~ true_literacy"]],
      "posttest ~ class_size" = estimates[["posttest ~ class_size @classroom"]],
      "posttest ~1" = estimates[["posttest ~1 @classroom"]],
      estimates[c("posttest ~~ posttest", "posttest ~~ posttest @classroom")])
  }
)
