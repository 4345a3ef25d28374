#' Install the spatialfit command
#'
#' Makes a private Python environment and installs the command in it with pip, which downloads the
#' libraries that it needs. The package then finds it, in this session and in later ones. Run it
#' again to update the command.
#'
#' It needs Python 3.11 or later, and for a URL also git. The environment is the folder `python` in
#' `tools::R_user_dir("spatialfit", "data")`; delete that to uninstall. Nothing else is changed.
#'
#' @param source The folder of a clone of spatialfit, a wheel built from one, or the repository's
#'   git URL.
#' @param ref For a URL, the branch, tag or commit to install. By default, its main branch.
#' @param extras Optional parts to install. `sf` and `terra` objects need `"gis"`. The others are
#'   `"cplex"`, `"gurobi"`, `"cbc"` and `"dask"`.
#' @param python The Python to build on. By default, the first that is found and is recent enough.
#' @param quiet Whether to hide pip's output.
#' @return The command's path, invisibly.
#' @seealso [spatialfit_command()]
#' @export
#' @examples
#' \dontrun{
#' install_spatialfit("~/spatialfit") # a clone
#' }
install_spatialfit <- function(source, ref = NULL, extras = "gis", python = NULL, quiet = FALSE) {
  if (missing(source)) {
    abort("usage", "give 'source': the folder of a clone of spatialfit, or its git URL")
  }
  check_flag(quiet, "quiet")
  check_path(source, "source")
  if (!is.null(ref) && !(is_string(ref) && is_git_url(source))) {
    abort("usage", "'ref' must be one branch, tag or commit, and 'source' a git URL")
  }
  scratch <- local_scratch()
  if (is_git_url(source)) source <- clone(source, ref, file.path(scratch, "clone"), quiet)
  requirement <- pip_requirement(source, extras)
  folder <- private_environment()
  own_python <- environment_program(folder, "python")
  pip <- function(...) {
    run_installer(own_python, c("-m", "pip", "install", "--disable-pip-version-check", ...), quiet)
  }

  is_update <- is.null(python) && isTRUE(python_version(own_python) >= least_python)
  if (is_update) {
    pip("--force-reinstall", "--no-deps", requirement) # commits can share a version number
  } else {
    base <- find_python(python)
    restore <- set_aside(folder)
    on.exit(restore(), add = TRUE)
    make_folder(dirname(folder))
    remedy <- "On Debian and Ubuntu, this needs the system package python3-venv."
    run_installer(base[1], c(base[-1], "-m", "venv", folder), quiet, remedy)
  }
  pip(requirement)
  command <- environment_program(folder, "spatialfit")
  run_installer(command, "--version", quiet)
  restore <- function() unlink(paste0(folder, ".old"), recursive = TRUE) # it is needed no more

  if (!quiet) inform("Installed ", command)
  if (!is.null(named <- getOption("spatialfit.command"))) {
    inform(
      "options(spatialfit.command) still names ", named, ". Set it to NULL to use the new one."
    )
  }
  invisible(command)
}

least_python <- "3.11"

# Move any environment out of the way. The function that is returned puts it back.
set_aside <- function(folder) {
  kept <- paste0(folder, ".old")
  unlink(kept, recursive = TRUE)
  if (dir.exists(folder) && !suppressWarnings(file.rename(folder, kept))) {
    abort("install", "cannot replace ", folder, ". Close any other R session that is using it.")
  }
  function() {
    unlink(folder, recursive = TRUE)
    if (dir.exists(kept)) file.rename(kept, folder)
  }
}

is_git_url <- function(source) {
  grepl("^((git[+])?(https?|ssh|git|file)://|[[:alnum:]_.-]+@[[:alnum:]_.-]+:)", source)
}

# Clone into `folder`. pip could, but its releases differ on which URLs they take with extras.
clone <- function(url, ref, folder, quiet) {
  git <- find_program("git")
  if (!nzchar(git)) {
    abort("install", "a URL needs git. Install it, or download the project and give its folder.")
  }
  run_installer(git, c("clone", "--quiet", "--", sub("^git[+]", "", url), folder), quiet)
  if (!is.null(ref)) run_installer(git, c("-C", folder, "checkout", "--quiet", ref, "--"), quiet)
  folder
}

# What to ask pip for: always a path, as the bare name on a package index may be someone else's.
pip_requirement <- function(source, extras) {
  if (length(extras) && (!is.character(extras) || !all(grepl("^[a-z]+$", extras)))) {
    abort("usage", "'extras' must be names such as \"gis\"")
  }
  path <- path.expand(source)
  is_wheel <- endsWith(path, ".whl") && file.exists(path)
  if (!is_wheel && !all(file.exists(file.path(path, c("pyproject.toml", "spatialfit"))))) {
    abort(
      "usage", "'", source, "' is no git URL and no clone of spatialfit. ",
      "Give the folder that holds pyproject.toml."
    )
  }
  paste0(normalizePath(path), if (length(extras)) paste0("[", paste(extras, collapse = ","), "]"))
}

# The words that start a recent Python, such as c("py", "-3").
find_python <- function(named = NULL) {
  if (!is.null(named)) check_path(named, "python")
  usual <- c(list("python3", "python", c("py", "-3")), as.list(paste0("python3.", 15:11)))
  # An R that was started from the macOS desktop does not have these on its PATH.
  usual <- c(usual, "/opt/homebrew/bin/python3", "/usr/local/bin/python3")
  too_old <- character()
  for (words in if (is.null(named)) usual else list(named)) {
    words[1] <- find_program(words[1])
    version <- python_version(words)
    if (isTRUE(version >= least_python)) {
      return(words)
    }
    if (!is.null(version)) too_old <- c(too_old, paste(words[1], "is", version))
  }
  absent <- if (is.null(named)) "none was found" else paste0("'", named, "' is no Python that runs")
  abort(
    "install", "spatialfit needs Python ", least_python, " or later, but ",
    if (length(too_old)) toString(unique(too_old)) else absent,
    ".\nInstall it from https://www.python.org/downloads/ and restart R, or give its path: ",
    "install_spatialfit(..., python = \"...\")"
  )
}

# NULL if it does not run, as the stand-in for Python that Windows has does not.
python_version <- function(words) {
  code <- c(words[-1], "-c", "import sys; print('%d.%d' % sys.version_info[:2])")
  ask_version <- function() processx::run(words[1], code, timeout = 60, env = python_variables())
  tryCatch(numeric_version(trimws(ask_version()$stdout)), error = function(error) NULL)
}

run_installer <- function(program, arguments, quiet, remedy = NULL) {
  done <- processx::run(
    program, arguments,
    error_on_status = FALSE, stderr_to_stdout = TRUE, env = python_variables(), encoding = "UTF-8",
    stdout_line_callback = if (!quiet) function(line, process) inform(line),
    cleanup_tree = TRUE, windows_hide_window = TRUE
  )
  if (!identical(done$status, 0L)) {
    last <- utils::tail(strsplit(done$stdout, "\r?\n")[[1]], 15)
    step <- paste(c(basename(program), arguments), collapse = " ")
    abort("install", paste(c(paste("this failed:", step), last, remedy), collapse = "\n"))
  }
}
