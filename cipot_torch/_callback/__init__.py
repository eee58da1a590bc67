"""The Lightning callback. This is the only part of the library that imports Lightning."""
