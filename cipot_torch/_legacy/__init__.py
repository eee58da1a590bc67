"""Code that only the files of older format versions need."""
