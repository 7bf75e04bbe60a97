# Time one peer: Rscript time_peer.R PEERS_FILE JOB PACKAGE CORES MOST_REPEATS REPEAT_SECONDS USUAL
# In the working directory it reads data.csv. It writes estimates.csv, and a line for each entry
# to seconds.txt, software.txt and warnings.txt.
arguments <- commandArgs(trailingOnly = TRUE)
source(arguments[1])
peer <- peers[[arguments[2]]]
package <- arguments[3]
options(mc.cores = as.integer(arguments[4]))
most_repeats <- as.integer(arguments[5])
repeat_seconds <- as.numeric(arguments[6])
options(usual.call = arguments[7] == "True")
suppressMessages(library(package, character.only = TRUE))

data <- read.csv("data.csv", na.strings = "", stringsAsFactors = TRUE)
if (!is.null(peer$prepare)) data <- peer$prepare(data)

warning_messages <- character()
record_warning <- function(condition) {
  warning_messages <<- union(warning_messages, gsub("\\s+", " ", conditionMessage(condition)))
  invokeRestart("muffleWarning")
}
time_fit <- function() {
  system.time(fit <<- withCallingHandlers(peer$fit(data), warning = record_warning))[["elapsed"]]
}

# R loads a package's functions at their first call, which takes some tenths of a second. So the
# first run is a warm-up, unless it is long enough for that not to matter.
long_run_seconds <- 10
seconds <- time_fit()
if (most_repeats > 1 && seconds < long_run_seconds) seconds <- numeric()
while (length(seconds) < most_repeats && sum(seconds) < repeat_seconds) {
  seconds <- c(seconds, time_fit())
}

estimates <- peer$estimates(fit)
write.csv(data.frame(name = names(estimates), estimate = estimates), "estimates.csv",
          row.names = FALSE)
writeLines(format(seconds), "seconds.txt")
writeLines(c(paste("R", getRversion()), paste(package, packageVersion(package))), "software.txt")
writeLines(warning_messages, "warnings.txt")
