test_that("a git URL is cloned at the chosen commit", {
  skip_if(!nzchar(Sys.which("git")))
  origin <- normalizePath(withr::local_tempdir("my repository "), "/")
  git <- function(...) {
    identity <- c("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    processx::run("git", c(identity, ...), wd = origin)
  }
  git("init")
  for (name in c("first", "second")) {
    file.create(file.path(origin, name))
    git("add", name)
    git("commit", "-m", name)
  }
  url <- paste0("git+file://", sub("^/?", "/", origin))
  expect_identical(list.files(clone(url, "HEAD~1", withr::local_tempdir(), TRUE)), "first")
  expect_error(install_spatialfit(url, "no-such", quiet = TRUE), class = "spatialfit_install_error")
  expect_identical(is_git_url(c(url, "git@example.invalid:a.git", "C:/a")), c(TRUE, TRUE, FALSE))
})

test_that("pip is given a path, and never the bare name", {
  withr::local_dir(withr::local_tempdir())
  expect_error(pip_requirement("spatialfit", "gis"), "no clone", class = "spatialfit_usage_error")
  dir.create("spatialfit")
  file.create("pyproject.toml")
  expect_identical(pip_requirement(".", c("gis", "cbc")), paste0(normalizePath("."), "[gis,cbc]"))
})

test_that("a missing or old Python gets a clear message", {
  expect_error(
    find_python("no-such-python"), "needs Python 3.11.*python.org",
    class = "spatialfit_install_error"
  )
  expect_error(
    find_python(fake_program("echo 3.9")), "fake is 3.9", class = "spatialfit_install_error"
  )
  expect_error(find_python(fake_program("exit 9")), "no Python that runs")

  folder <- dirname(fake_program("echo 3.8", "python3"))
  launcher <- fake_program("[ \"$1\" = -3 ] && echo 3.12", "py", folder)
  withr::local_path(folder)
  fake_program("exit 9", "python", folder)
  expect_identical(find_python(), c(launcher, "-3"))
})

test_that("the private environment is found, and survives an installation that fails", {
  withr::local_envvar(R_USER_DATA_DIR = withr::local_tempdir("my data "))
  withr::local_options(spatialfit.command = NULL)
  command <- fake_program("exit 0", "spatialfit", file.path(private_environment(), "bin"))
  expect_identical(spatialfit_command(), command)

  wheel <- withr::local_tempfile(fileext = ".whl", lines = "")
  no_venv <- fake_program(
    c("[ $1 = -c ] && echo 3.12 && exit", "mkdir \"$3\"; echo no ensurepip; exit 1")
  )
  expect_error(
    install_spatialfit(wheel, python = no_venv, quiet = TRUE), "no ensurepip.*python3-venv"
  )
  expect_identical(spatialfit_command(), command)
  expect_identical(list.files(dirname(private_environment())), "python")
})

test_that("programs are looked for where Windows has them", {
  expect_identical(
    environment_program("C:/env", "python", windows = TRUE), "C:/env/Scripts/python.exe"
  )
})
