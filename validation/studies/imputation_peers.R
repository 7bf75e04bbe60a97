# Analyse one simulated data set: complete, and as imputed by pymlfa, mice and jomo.
# Each peer gets the method that its authors advise for the design. For jomo that is its
# substantive-model-compatible imputation.
suppressMessages({
  library(mice)
  library(jomo)
  library(lme4)
  library(survival)
})
M <- 10

by_mice <- function(data, ...) complete(mice(data, m = M, maxit = 10, printFlag = FALSE, ...), "all")

by_jomo <- function(impute, formula, data, ...) {
  invisible(capture.output(
    long <- impute(formula, data, nburn = 500, nbetween = 100, nimp = M, output = 0, ...)
  ))
  long[] <- lapply(long, function(x) if (is.factor(x)) as.numeric(as.character(x)) else x)
  if ("g" %in% names(data)) long$g <- long$clus
  split(long[long$Imputation > 0, ], long$Imputation[long$Imputation > 0])
}

as_numbers <- function(frames) lapply(frames, transform, x = as.numeric(as.character(x)))

designs <- list(
  "skewed square" = list(
    analyse = function(d) lm(y ~ x + I(x^2), d),
    mice = function(d) by_mice(d, method = "pmm"),
    jomo = function(d) by_jomo(jomo.lm, y ~ x + I(x^2), d)
  ),
  "random slope" = list(
    analyse = function(d) lmer(y ~ x * z + (1 + x | g), d),
    mice = function(d) {
      # A reversed random slope, cluster means, and the product of the complete columns.
      d$yz <- d$y * d$z
      predictors <- make.predictorMatrix(d)
      predictors["x", c("y", "z", "g")] <- c(4, 3, -2)
      by_mice(d, method = c("", "2l.pan", "", "", ""), predictorMatrix = predictors)
    },
    jomo = function(d) by_jomo(jomo.lmer, y ~ x * z + (1 + x | g), d, level = rep(1, 4))
  ),
  "rare exposure" = list(
    analyse = function(d) glm(y ~ x + z, binomial, d),
    mice = function(d) as_numbers(by_mice(transform(d, x = factor(x)))),
    jomo = function(d) {
      by_jomo(jomo.glm, y ~ x + z, transform(d, x = factor(x), y = factor(y)), family = "binomial")
    }
  ),
  "Cox" = list(
    analyse = function(d) coxph(Surv(time, event) ~ x + z, d),
    mice = function(d) {
      # The event and the cumulative hazard as predictors (White and Royston, 2009).
      d$hazard <- nelsonaalen(d, time, event)
      predictors <- make.predictorMatrix(d)
      predictors[, "time"] <- 0
      by_mice(d, predictorMatrix = predictors)
    },
    jomo = function(d) {
      # jomo.coxph corrupts R's memory on these data, so this is the ordinary joint model.
      given <- data.frame(one = 1, d[c("z", "event")], hazard = nelsonaalen(d, time, event))
      long <- jomo1con(d["x"], given, nburn = 500, nbetween = 100, nimp = M, output = 0)
      lapply(seq_len(M), function(k) transform(d, x = long$x[long$Imputation == k]))
    }
  ),
  "cluster-level predictor" = list(
    analyse = function(d) lmer(y ~ x + w + (1 | g), d),
    mice = function(d) {
      predictors <- make.predictorMatrix(d)
      predictors[, "g"] <- -2
      by_mice(d, method = c("", "", "2lonly.norm", ""), predictorMatrix = predictors)
    },
    jomo = function(d) by_jomo(jomo.lmer, y ~ x + w + (1 | g), d, level = c(1, 1, 2, 1))
  )
)

estimates <- function(fit) {
  is_mixed <- inherits(fit, "merMod")
  values <- if (is_mixed) fixef(fit) else coef(fit)
  table <- data.frame(term = names(values), estimate = values, variance = diag(as.matrix(vcov(fit))))
  if (is_mixed && "x" %in% colnames(VarCorr(fit)$g)) {
    table <- rbind(table, list("var(x)", VarCorr(fit)$g["x", "x"], NA))
  }
  table
}

# The files are <stem>complete.csv, <stem>incomplete.csv and <stem>pymlfa.csv.
analyse_files <- function(name, stem, peers, seed) {
  set.seed(seed)
  design <- designs[[name]]
  read <- function(what) read.csv(paste0(stem, what, ".csv"))
  ours <- read("pymlfa")
  frames <- list(complete = list(read("complete")), pymlfa = split(ours, ours$.imp)[-1])
  for (peer in peers) {
    # In a process of its own, so that a peer's crash only leaves out its frames.
    job <- parallel::mcparallel(design[[peer]](read("incomplete")), mc.set.seed = FALSE)
    completed <- suppressWarnings(parallel::mccollect(job))[[1]]
    if (is.list(completed)) frames[[peer]] <- completed else message(peer, ": ", completed)
  }
  rows <- lapply(names(frames), function(method) {
    fits <- suppressWarnings(suppressMessages(lapply(frames[[method]], design$analyse)))
    cbind(method, seed, do.call(rbind, lapply(fits, estimates)))
  })
  do.call(rbind, rows)
}
