# Time fixest on one panel, as worker.py times the Python tools:
# Rscript worker.R FOLDER THREADS REPEATS FORMULA CLUSTER
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
threads <- as.integer(arguments[2])
repeats <- as.integer(arguments[3])
model <- as.formula(arguments[4])
cluster <- as.formula(paste("~", arguments[5]))

# One file per column, so that R needs no package to read them and loses no digit.
read_column <- function(path) {
  switch(tools::file_ext(path),
    f8 = readBin(path, "double", file.size(path) / 8),
    i4 = readBin(path, "integer", file.size(path) / 4),
    txt = readLines(path)
  )
}

read_panel <- function(name) {
  paths <- list.files(file.path(folder, name), full.names = TRUE)
  list2DF(setNames(lapply(paths, read_column), tools::file_path_sans_ext(basename(paths))))
}

# Without (N - 1)/(N - K) the errors are Stata's. Version 0.13 renamed the argument.
factors <- if ("K.adj" %in% names(formals(fixest::ssc))) {
  fixest::ssc(K.adj = FALSE)
} else {
  fixest::ssc(adj = FALSE)
}

fit_model <- function(panel) {
  fit <- fixest::fepois(model, panel, vcov = cluster, ssc = factors, nthreads = threads)
  list(coef = coef(fit), se = fixest::se(fit), converged = !isFALSE(fit$convStatus))
}

peak_megabytes <- function() {
  if (!file.exists("/proc/self/status")) return("null")
  line <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
  sprintf("%f", as.numeric(gsub("[^0-9]", "", line)) * 1024 / 1e6)
}

as_json <- function(values) {
  numbers <- ifelse(is.finite(values), sprintf("%.17g", values), "NaN")
  paste0("{", paste0('"', names(values), '": ', numbers, collapse = ", "), "}")
}

record <- function(...) {
  cat(sprintf(...), "\n", sep = "", file = file.path(folder, "fixest.jsonl"), append = TRUE)
}

invisible(try(fit_model(read_panel("warm_up")), silent = TRUE))
panel <- read_panel("panel")
record('{"started": %f}', as.numeric(Sys.time()))
for (attempt in seq_len(repeats)) {
  seconds <- system.time(estimates <- fit_model(panel))[["elapsed"]]
  record(
    '{"seconds": %f, "peak": %s, "coef": %s, "se": %s, "converged": %s}',
    seconds, peak_megabytes(), as_json(estimates$coef), as_json(estimates$se),
    tolower(estimates$converged)
  )
}
