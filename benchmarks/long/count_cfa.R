# The count CFA paper's equation 5 in Stan, with its 2,000 iterations, half of them warm-up.
# Arguments: the data, the file for the draws, chains, cores, seed.
# Prints the seconds in all, then those of sampling.
suppressMessages(library(rstan))
arguments <- commandArgs(trailingOnly = TRUE)
y <- as.matrix(read.csv(arguments[1]))

code <- "
data {
  int n; int y[n * 9];
  int marked[3]; int item[8]; int owner[8];
}
parameters {
  vector<lower=0>[3] markers; vector[8] others; real<lower=0> spread;
  cholesky_factor_corr[3] root; vector[9] intercepts; vector[9] eta[n];
}
transformed parameters {
  matrix[3, 3] phi = multiply_lower_tri_self_transpose(root);
}
model {
  matrix[9, 3] loadings = rep_matrix(0, 9, 3);
  vector[n * 9] log_rates;
  for (k in 1:3) loadings[marked[k], k] = markers[k];
  for (k in 1:8) loadings[item[k], owner[k]] = others[k];
  for (i in 1:n) log_rates[(9 * i - 8):(9 * i)] = intercepts + eta[i];
  spread ~ std_normal();
  markers ~ normal(0, spread);
  others ~ normal(0, spread);
  root ~ lkj_corr_cholesky(2);
  intercepts ~ normal(0, 2.5);
  eta ~ multi_normal_cholesky(rep_vector(0, 9),
    cholesky_decompose(tcrossprod(loadings * root) + diag_matrix(rep_vector(0.01, 9))));
  y ~ poisson_log(log_rates);
}"

started <- proc.time()[["elapsed"]]
headers <- if (dir.exists("/usr/include/boost")) "/usr/include"
model <- stan_model(model_code = code, boost_lib = headers)
compiled <- proc.time()[["elapsed"]]
chains <- as.integer(arguments[3])
fit <- sampling(model,
  data = list(n = nrow(y), y = as.vector(t(y)), marked = c(1, 4, 7),
              item = c(2, 3, 6, 5, 6, 3, 8, 9), owner = c(1, 1, 1, 2, 2, 2, 3, 3)),
  # Positive starts keep the chains out of the false mode that the markers leave.
  init = rep(list(list(markers = rep(1, 3), others = rep(0.5, 8))), chains),
  pars = c("markers", "others", "intercepts", "phi"), chains = chains,
  cores = as.integer(arguments[4]), seed = as.integer(arguments[5]), iter = 2000, refresh = 0)
finished <- proc.time()[["elapsed"]]

draws <- as.matrix(fit, pars = c("markers", "others", "intercepts", "phi[1,2]", "phi[1,3]", "phi[2,3]"))
write.csv(draws, arguments[2], row.names = FALSE)
cat(finished - started, finished - compiled, "\n")
