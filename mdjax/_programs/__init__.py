"""Running the library's functions with as little tracing and compiling as can be."""
