"""Standard errors, and checks of the draws and their scores."""
