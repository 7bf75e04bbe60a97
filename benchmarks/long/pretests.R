# The class-size model with both kinds of error in JAGS, with conjugate priors and the glm module.
# Usage: Rscript pretests.R DATA.csv DRAWS.csv CHAINS CORES. Prints its total and sampling seconds.
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
load.module("glm", quiet = TRUE)

text <- "model {
  for (i in 1:pupils) {
    meals[i] ~ dbern(ilogit(odds[1] + odds[2] * size[i] + v[room[i], 1]))
    shown[i] ~ dbern(0.02 + 0.38 * meals[i])
    for (k in 1:2) {
      centre[i, k] <- g[1, k] + g[2, k] * size[i] + g[3, k] * meals[i] + v[room[i], k + 1]
      tests[i, k] ~ dnorm(true[i, k], 1 / error[k])
    }
    true[i, 1:2] ~ dmnorm(centre[i, ], within)
    y[i] ~ dnorm(b[1] + b[2] * size[i] + b[3] * true[i, 1] + b[4] * true[i, 2] + b[5] * meals[i]
                 + u[room[i]], precision[1])
  }
  for (j in 1:rooms) {
    u[j] ~ dnorm(0, precision[2])
    v[j, 1:3] ~ dmnorm(zeros, between)
  }
  for (k in 1:5) { b[k] ~ dnorm(0, 0.01) }
  for (k in 1:2) {
    odds[k] ~ dnorm(0, 0.4)
    precision[k] ~ dgamma(0.001, 0.001)
    for (l in 1:3) { g[l, k] ~ dnorm(0, 0.01) }
  }
  within ~ dwish(scale[1:2, 1:2], 3)
  between ~ dwish(scale, 4)
}"

started <- Sys.time()
tests <- as.matrix(data[c("maths", "literacy")])
inputs <- list(y = data$posttest, tests = tests, error = 0.1 * apply(tests, 2, var),
               shown = data$free_meals, size = data$class_size - mean(data$class_size),
               room = data$classroom, rooms = max(data$classroom), pupils = nrow(data),
               zeros = rep(0, 3), scale = diag(0.3, 3))
run <- function(chain) {
  start <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = chain, true = tests,
                meals = data$free_meals, odds = c(-1, 0))
  model <- jags.model(textConnection(text), inputs, start, n.adapt = 0, quiet = TRUE)
  compiled <- Sys.time()
  adapt(model, 300, end.adaptation = TRUE, progress.bar = "none")
  names <- c("b", "precision", "odds", "g", "within", "between")
  list(draws = coda.samples(model, names, 2000, progress.bar = "none")[[1]],
       seconds = as.numeric(Sys.time() - compiled, units = "secs"))
}
cores <- as.integer(arguments[4])
chains <- parallel::mclapply(seq_len(as.integer(arguments[3])), run, mc.cores = cores)
cat(as.numeric(Sys.time() - started, units = "secs"), sum(sapply(chains, `[[`, "seconds")) / cores)
write.csv(do.call(rbind, lapply(chains, `[[`, "draws")), arguments[2], row.names = FALSE)
