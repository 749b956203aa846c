# Times a loop over responses, with the fastest of the methods that suit the job.
# Arguments: folder, rows, columns, responses, levels, mode, repeats, and any window and step.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(arguments[2:4])
level <- as.numeric(strsplit(arguments[5], ",")[[1]])
mode <- arguments[6]
read <- function(name, columns) {
  matrix(readBin(file.path(arguments[1], name), "double", sizes[1] * columns), sizes[1])
}
x <- cbind(1, read("x", sizes[2]))
y <- read("y", sizes[3])
weights <- read("weights", 1)[, 1]
plain <- all(weights == 1) && !anyNA(y)
seconds <- function(work) {
  began <- Sys.time()
  force(work)
  as.numeric(Sys.time() - began, units = "secs")
}

if (mode == "bootstrap") {
  times <- sapply(c("xy", "pxy"), function(method) {
    start <- rq.fit.br(x, y[, 1], level)$coefficients
    seconds(boot.rq(x, y[, 1], level, R = 1000, bsmethod = method, coef = start))
  })
  cat(names(which.min(times)), min(times), "\n")
  quit()
}

# The bare fitting routines: rq() and its formula would only add time.
methods <- list(br = rq.fit.br, fn = rq.fit.fnb, pfn = rq.fit.pfn)
if (sizes[1] > 1e5) methods$br <- NULL # It is quadratic in the rows.
if (length(level) > 1) methods <- list(qfnb = rq.fit.qfnb, pfnb = rq.fit.pfnb)
if (mode == "conquer") {
  factors <- x[, -1]
  methods <- list(conquer = function(x, y, tau) {
    list(coefficients = conquer::conquer(factors, y, tau)$coeff)
  })
}
if (mode == "style") {
  # fnc takes only inequalities, so the last slope is substituted as one less the others.
  last <- x[, ncol(x)]
  y <- y - last
  x <- cbind(1, x[, -c(1, ncol(x)), drop = FALSE] - last)
  limits <- cbind(0, rbind(diag(ncol(x) - 1), -1))
  ends <- c(rep(0, ncol(x) - 1), -1)
  methods <- list(fnc = function(x, y, tau) {
    found <- rq.fit.fnc(x, y, limits, ends, tau)$coefficients
    list(coefficients = c(found, 1 - sum(found[-1])))
  })
}
fit <- function(j, method) {
  if (plain) return(method(x, y[, j], tau = level)$coefficients)
  used <- !is.na(y[, j])
  method(x[used, ] * weights[used], y[used, j] * weights[used], tau = level)$coefficients
}
if (mode == "rolling") {
  window <- as.integer(arguments[8])
  rows <- lapply(seq(window, sizes[1], as.integer(arguments[9])), function(end) end - window + 1:window)
  designs <- lapply(rows, function(r) x[r, ])
  fit <- function(j, method) {
    Map(function(design, r) method(design, y[r, j], tau = level)$coefficients, designs, rows)
  }
}
loop <- function(method, responses, apply = lapply) {
  suppressWarnings(apply(responses, fit, method))
}

set.seed(0)
trial <- seq_len(min(sizes[3], if (mode == "rolling" || length(level) > 1) 8 else 100))
# Taking turns, and each one's best, so that noise does not pick a slower method.
trials <- replicate(if (sizes[1] > 1e5) 1 else 3, sapply(methods, function(method) {
  tryCatch(seconds(loop(method, trial)), error = function(error) Inf)
}))
name <- names(methods)[which.min(apply(rbind(trials), 1, min))]
everything <- seq_len(sizes[3])
fits <- NULL
times <- replicate(as.integer(arguments[7]), {
  seconds(fits <<- loop(methods[[name]], everything))
})
forked <- function(...) parallel::mclapply(..., mc.cores = parallel::detectCores())
all_cores <- if (mode == "cores") seconds(loop(methods[[name]], everything, forked)) else NaN
writeBin(as.numeric(unlist(fits)), file.path(arguments[1], "coefficients"))
cat(name, median(times), all_cores, "\n")
