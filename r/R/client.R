# Run one task of the command. spatialfit/cli/client describes the files that the two exchange.

protocol <- 1L

# A new folder for one task, which goes when the calling function ends.
local_scratch <- function(caller = parent.frame()) {
  folder <- tempfile("spatialfit", tempdir(check = TRUE))
  dir.create(folder)
  removal <- call("unlink", folder, recursive = TRUE)
  do.call(on.exit, list(removal, add = TRUE), envir = caller)
  normalizePath(folder, "/")
}

# The command's answer to a request: its `value`, `diagnostics`, and whether it was `interrupted`.
#
# Without a value, the command's warnings and its error are signalled here. If `stoppable`, the
# first interrupt asks for the best result so far. Any other ends the command at once.
ask <- function(command, scratch, request, progress = FALSE, stoppable = FALSE) {
  request <- c(list(protocol = protocol, progress = progress), request)
  request <- rapply(request, as_utf8, "character", how = "replace")
  if (!is.null(request$arguments)) request$arguments <- as.list(unname(request$arguments))
  json <- jsonlite::toJSON(request, auto_unbox = TRUE, digits = NA)
  write_utf8(json, file.path(scratch, "request.json"))

  run <- run_client(command, scratch, stoppable)
  answer <- read_answer(scratch)
  if (run$interrupted && is.null(answer$value)) resignal_interrupt()
  if (is.null(answer$error) && run$status != 0) answer$error <- crash_of(run, command)
  if (!is.null(answer$error)) {
    if (is.null(answer$value)) {
      if (!is.null(answer$diagnostics)) warn_all(answer$diagnostics)
      abort(tolower(sub("Error$", "", answer$error$kind)), answer$error$message)
    }
    if (!run$interrupted) {
      message <- paste("a step after the search failed:", answer$error$message)
      answer$diagnostics <- add_diagnostic(answer$diagnostics, "step-failed", message)
    }
  }
  list(value = answer$value, diagnostics = answer$diagnostics, interrupted = run$interrupted)
}

# Wait for the command, and relay its progress. Gives its `status`, and what else it `said`.
run_client <- function(command, scratch, stoppable) {
  process <- tryCatch(
    processx::process$new(
      command, c("client", scratch),
      stderr = "|", env = python_variables(), encoding = "UTF-8",
      cleanup_tree = TRUE, windows_hide_window = TRUE
    ),
    error = function(error) {
      abort(
        "install", "cannot start ", command, ". If its Python has been moved or removed, run ",
        "install_spatialfit() again.\n", conditionMessage(error)
      )
    }
  )
  line <- progress_line()
  on.exit({
    if (process$is_alive()) process$kill_tree()
    line$clear()
  })
  wait <- function() {
    # The end of the pipe is no sign: worker processes can hold it open.
    while (process$is_alive()) {
      process$poll_io(100)
      line$relay(process$read_error())
    }
    while (nzchar(rest <- process$read_error())) line$relay(rest)
    FALSE
  }
  interrupted <- if (stoppable) tryCatch(wait(), interrupt = function(condition) TRUE) else wait()
  if (interrupted) {
    file.create(file.path(scratch, "stop"))
    line$clear()
    inform("Stopping with the best fit so far. Interrupt again to give it up.")
    wait()
  }
  list(status = process$get_exit_status(), said = line$other_text(), interrupted = interrupted)
}

# Shows the parts of the command's stderr that follow a carriage return, and keeps the rest.
progress_line <- function() {
  width <- 0
  other <- character()
  show <- function(text, end = "") {
    inform("\r", formatC(text, width = -width), class = "spatialfit_progress", end = end)
    width <<- nchar(text)
  }
  list(
    relay = function(text) {
      drawn <- gregexpr("\r[^\r\n]*(?![^\r])", text, perl = TRUE)
      states <- trimws(regmatches(text, drawn)[[1]])
      if (any(nzchar(states))) show(utils::tail(states[nzchar(states)], 1))
      regmatches(text, drawn) <- ""
      if (nzchar(text)) other <<- c(other, text)
    },
    clear = function() if (width) show("", end = "\r"),
    other_text = function() trimws(gsub("\r", "", paste(other, collapse = ""), fixed = TRUE))
  )
}

# NULL if there is no answer. Messages name a table that came from R without its temporary folder.
read_answer <- function(scratch) {
  path <- file.path(scratch, "answer.json")
  if (!file.exists(path)) {
    return(NULL)
  }
  answer <- jsonlite::read_json(path)
  shorten <- function(text) {
    folder <- paste0("\\Q", strsplit(as_utf8(scratch), "/", fixed = TRUE)[[1]], "\\E")
    gsub(paste(c(folder, "([\\w-]+[/\\\\])*"), collapse = "[/\\\\]"), "", text, perl = TRUE)
  }
  field <- function(name) shorten(vapply(answer$diagnostics, `[[`, "", name))
  answer$diagnostics <- data.frame(
    code = field("code"), message = field("message"), remedy = field("remedy")
  )
  if (!is.null(answer$error)) answer$error$message <- shorten(answer$error$message)
  answer
}

# The error of a command that failed without describing it in its answer.
crash_of <- function(run, command) {
  if (grepl("No such command 'client'", run$said, fixed = TRUE)) {
    message <- paste(command, "is older than this package. Update it with install_spatialfit().")
    return(list(kind = "InstallError", message = message))
  }
  said <- sub("^error: ", "", run$said)
  silent <- paste("spatialfit exited with status", run$status)
  list(kind = "CommandError", message = if (nzchar(said)) said else silent)
}

add_diagnostic <- function(diagnostics, code, message, remedy = "") {
  rbind(diagnostics, data.frame(code = code, message = message, remedy = remedy))
}

write_utf8 <- function(text, path) {
  writeBin(charToRaw(paste(as_utf8(as.character(text)), collapse = "\n")), path)
}
