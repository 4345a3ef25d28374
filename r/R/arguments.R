# Checks of users' arguments, and their spelling as words of the command line.

`%||%` <- function(x, otherwise) if (is.null(x)) otherwise else x

is_string <- function(x) is.character(x) && length(x) == 1 && !is.na(x)

is_number <- function(x) is.numeric(x) && length(x) == 1 && is.finite(x)

check_fit <- function(fit) {
  if (!inherits(fit, "spatialfit")) abort("usage", "this needs a fit that spatialfit() returned")
}

check_flag <- function(x, name) {
  if (!isTRUE(x) && !isFALSE(x)) abort("usage", "'", name, "' must be TRUE or FALSE")
}

check_path <- function(x, name) {
  if (!is_string(x) || !nzchar(x)) abort("usage", "'", name, "' must be one path")
}

check_count <- function(x, name, least = 0) {
  if (!is_number(x) || x != round(x) || x < least) {
    abort("usage", "'", name, "' must be a whole number of at least ", least)
  }
}

check_level <- function(x, name = "level") {
  if (!is_number(x) || x < 0.5 || x >= 1) {
    abort("usage", "'", name, "' must be a number from 0.5 up to, but not including, 1")
  }
}

check_named <- function(x, name, example) {
  is_plain <- is.null(x) || is.vector(x)
  has_names <- !length(x) || (!is.null(names(x)) && all(nzchar(names(x))))
  if (!is_plain || !has_names || anyDuplicated(names(x))) {
    abort("usage", "'", name, "' must be a list with a name for each element, as in ", example)
  }
}

# To ignore an argument such as `se.fit` or `new_data` would give a wrong answer in silence.
check_no_dots <- function(...) {
  if (...length()) {
    given <- setdiff(names(substitute(list(...))), "")
    abort("usage", "unused argument", if (length(given)) paste0(": ", toString(given)))
  }
}

# As match.arg(), with a classed error.
choose_one <- function(x, choices, name) {
  if (identical(x, choices)) {
    return(choices[1])
  }
  found <- if (is_string(x)) pmatch(x, choices) else NA
  if (is.na(found)) abort("usage", "'", name, "' must be one of ", toString(dQuote(choices, FALSE)))
  choices[found]
}

need_package <- function(package, purpose) {
  if (!requireNamespace(package, quietly = TRUE)) {
    abort(
      "install", purpose, " needs the package ", package, ": install.packages(\"", package, "\")"
    )
  }
}

# A number in the fewest digits that keep its value, since it may be matched with a label.
as_word <- function(x) {
  if (!is.numeric(x)) {
    return(as.character(x))
  }
  short <- sprintf("%.15g", x)
  ifelse(is.na(x) | suppressWarnings(as.numeric(short)) == x, short, sprintf("%.17g", x))
}

# `--flag=value`, or nothing for NULL.
flag_word <- function(flag, value) if (!is.null(value)) paste0(flag, "=", as_word(value))

# `--flag=name=value` for each element of a named list.
pair_words <- function(flag, values) {
  vapply(names(values), function(name) {
    value <- values[[name]]
    if (!is.atomic(value) || length(value) != 1 || is.na(value)) {
      abort("usage", "'", name, "' must be one number or one text")
    }
    paste0(flag, "=", as_utf8(name), "=", as_utf8(as_word(value)))
  }, "", USE.NAMES = FALSE)
}

# In the C locale, R leaves UTF-8 text unmarked, and enc2utf8() would turn its bytes into escapes.
as_utf8 <- function(x) {
  unmarked <- !is.na(x) & Encoding(x) == "unknown"
  unconvertible <- unmarked & is.na(iconv(x, "", "UTF-8")) & validUTF8(x)
  if (any(unconvertible)) Encoding(x)[unconvertible] <- "UTF-8"
  enc2utf8(x)
}

# A path that means the same after setwd(), whether or not it exists yet.
absolute_path <- function(path) {
  path <- path.expand(path)
  if (grepl("^([/\\\\]|[A-Za-z]:)", path)) path else file.path(getwd(), path)
}
