"""The loops that are written in C, and the compiler that builds them on first use."""
