"""The three ways to approximate f(A), and the choice between them."""
