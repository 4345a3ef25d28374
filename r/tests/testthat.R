library(testthat)
library(spatialfit)

test_check("spatialfit")
