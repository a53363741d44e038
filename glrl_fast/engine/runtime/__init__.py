"""Vectors, threads, compiling and memory. Importing this is instant, and makes `fork` safe."""

from glrl_fast.engine.runtime import forking as forking
