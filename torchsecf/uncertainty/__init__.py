"""Standard errors, and the reasons to doubt them."""
