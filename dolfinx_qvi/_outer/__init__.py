"""Methods for x = H(x). Nothing here knows of finite elements."""
