# jomo on the Junior School Project: Rscript jomo.R DATA OUTPUT CHAINS CORES SEED
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(jomo))
data <- read.csv(arguments[1], na.strings = "")
for (name in c("fluent", "behaviour", "sex")) data[[name]] <- factor(data[[name]])
responses <- data[c("english", "ravens", "fluent", "behaviour", "sex")]

started <- Sys.time()
run <- function(chain) {
  set.seed(100 * as.integer(arguments[5]) + chain)
  samples <- jomo.MCMCchain(responses, clus = data$school, nburn = 11000, output = 0)
  flat <- function(draws) t(matrix(draws, ncol = dim(draws)[3]))[-(1:1000), ]
  cbind(flat(samples$collectbeta), flat(samples$collectomega), flat(samples$collectcovu))
}
chains <- parallel::mclapply(seq_len(as.integer(arguments[3])), run, mc.cores = as.integer(arguments[4]))
seconds <- as.numeric(Sys.time() - started, units = "secs")
cat("\n", seconds, seconds)
write.csv(do.call(rbind, chains), arguments[2], row.names = FALSE)
