#' Find the spatialfit command
#'
#' The package does its work through the `spatialfit` command. It takes the first of:
#' 1. the path in `options(spatialfit.command = )`;
#' 2. the private environment that [install_spatialfit()] made;
#' 3. `spatialfit` on the `PATH`.
#'
#' @return `spatialfit_command()` gives the command's path, or an error that says how to install it.
#'   `spatialfit_available()` gives `TRUE` or `FALSE`.
#' @export
#' @examples
#' if (spatialfit_available()) spatialfit_command()
spatialfit_command <- function() {
  find_command(getOption("spatialfit.command"))
}

#' @rdname spatialfit_command
#' @export
spatialfit_available <- function() {
  tryCatch(nzchar(spatialfit_command()), spatialfit_install_error = function(error) FALSE)
}

# The path of the command that the user `named`, or with NULL of the usual one.
find_command <- function(named = NULL) {
  if (!is.null(named)) check_path(named, "command")
  candidates <- named %||% c(environment_program(private_environment(), "spatialfit"), "spatialfit")
  for (candidate in candidates) {
    if (nzchar(found <- find_program(candidate))) {
      return(found)
    }
  }
  abort(
    "install", "cannot find the spatialfit command", if (!is.null(named)) paste0(" '", named, "'"),
    ".\nInstall it with install_spatialfit(\"path/to/the/clone\"), or give its path: ",
    "options(spatialfit.command = \"...\")"
  )
}

# The command for more work on a fit: the one that was named for it, if this computer has it.
command_for <- function(fit) {
  named <- fit$saved$command
  if (!is.null(named) && file.exists(named)) named else spatialfit_command()
}

# The absolute path of a program that is given by its name or its path; "" if there is none.
find_program <- function(name) {
  name <- path.expand(name)
  is_file <- basename(name) != name && utils::file_test("-f", name) && file.access(name, 1) == 0
  found <- if (is_file) name else unname(Sys.which(name))
  if (nzchar(found)) absolute_path(found) else ""
}

private_environment <- function() {
  file.path(tools::R_user_dir("spatialfit", "data"), "python")
}

environment_program <- function(folder, name, windows = .Platform$OS.type == "windows") {
  if (windows) {
    file.path(folder, "Scripts", paste0(name, ".exe"))
  } else {
    file.path(folder, "bin", name)
  }
}

# The variables for a Python process. sf and terra may point some at their own PROJ and GDAL files,
# which are of other versions than Python's.
python_variables <- function() {
  variables <- unclass(Sys.getenv())
  libraries <- paste0(normalizePath(.libPaths(), "/"), "/")
  is_from_r <- function(name) {
    any(startsWith(normalizePath(variables[[name]], "/", mustWork = FALSE), libraries))
  }
  spatial <- intersect(c("PROJ_LIB", "PROJ_DATA", "GDAL_DATA"), names(variables))
  dropped <- c(Filter(is_from_r, spatial), "PYTHONUTF8", "LD_LIBRARY_PATH")
  c(variables[!names(variables) %in% dropped], PYTHONUTF8 = "1", users_library_path())
}

# LD_LIBRARY_PATH without the folders that R puts in it as it starts; NULL if no others are there.
# With those, a Python from pyenv or conda loads the system's libpython in place of its own.
users_library_path <- function() {
  split <- function(path) strsplit(path, ":", fixed = TRUE)[[1]]
  folders <- split(Sys.getenv("LD_LIBRARY_PATH"))
  script <- file.path(R.home("etc"), "ldpaths")
  if (length(folders) && file.exists(script)) {
    code <- 'unset LD_LIBRARY_PATH; . "$0"; printf %s "$LD_LIBRARY_PATH"'
    added <- processx::run("/bin/sh", c("-c", code, script), error_on_status = FALSE)$stdout
    folders <- setdiff(folders, split(added))
  }
  if (length(folders)) c(LD_LIBRARY_PATH = paste(folders, collapse = ":"))
}
