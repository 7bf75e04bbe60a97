# Goldstein and Browne's model A in JAGS, with conjugate priors and the glm module's block updates.
# Usage: Rscript model_a.R DATA.csv DRAWS.csv CHAINS CORES. Prints its total and sampling seconds.
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
load.module("glm", quiet = TRUE)

text <- "model {
  for (c in 1:cells) {
    y[c] ~ dnorm(mean[item[c]] + slope[item[c]] * girl[pupil[c]] + u[school[pupil[c]], item[c]]
                 + between[item[c]] * v[school[pupil[c]]]
                 + within[item[c]] * f[pupil[c], factor[item[c]]], precision[item[c]])
  }
  for (i in 1:pupils) {
    f[i, 1] ~ dnorm(0, 1)
    f[i, 2] ~ dnorm(r * f[i, 1], 1 / (1 - r * r))
  }
  for (j in 1:schools) {
    v[j] ~ dnorm(0, 1)
    for (k in 1:6) { u[j, k] ~ dnorm(0, between_precision[k]) }
  }
  for (k in 1:6) {
    mean[k] ~ dnorm(0, 0.01)
    slope[k] ~ dnorm(0, 0.01)
    within[k] ~ dnorm(0, 1)
    between[k] ~ dnorm(0, 1)
    precision[k] ~ dgamma(0.001, 0.001)
    between_precision[k] ~ dgamma(0.001, 0.001)
  }
  r ~ dunif(-1, 1)
}"

started <- Sys.time()
scores <- as.matrix(data[c("es_core", "biol_core", "biol_r3", "biol_r4", "phys_core", "phys_r2")])
observed <- which(!is.na(scores), arr.ind = TRUE)
school <- as.integer(factor(data$school))
inputs <- list(y = scores[observed], pupil = observed[, 1], item = observed[, 2], cells = nrow(observed),
               girl = data$girl, school = school, schools = max(school), pupils = nrow(data),
               factor = c(1, 1, 1, 1, 2, 2))

# Factors start at the standardised mean scores, so that every chain takes the same sign.
pupil_start <- as.numeric(scale(rowMeans(scores, na.rm = TRUE)))
run <- function(chain) {
  start <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = chain, r = 0.5,
                within = rep(0.1, 6), between = rep(0.1, 6), precision = rep(30, 6),
                between_precision = rep(300, 6), f = cbind(pupil_start, pupil_start),
                v = as.numeric(scale(tapply(pupil_start, school, mean))))
  model <- jags.model(textConnection(text), inputs, start, n.adapt = 0, quiet = TRUE)
  compiled <- Sys.time()
  adapt(model, 500, end.adaptation = TRUE, progress.bar = "none")
  names <- c("mean", "slope", "within", "between", "precision", "between_precision", "r")
  list(draws = coda.samples(model, names, 5000, progress.bar = "none")[[1]],
       seconds = as.numeric(Sys.time() - compiled, units = "secs"))
}
cores <- as.integer(arguments[4])
chains <- parallel::mclapply(seq_len(as.integer(arguments[3])), run, mc.cores = cores)
cat(as.numeric(Sys.time() - started, units = "secs"), sum(sapply(chains, `[[`, "seconds")) / cores)
write.csv(do.call(rbind, lapply(chains, `[[`, "draws")), arguments[2], row.names = FALSE)
