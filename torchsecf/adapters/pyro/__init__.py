"""Reading a Pyro run, or saved samples and their model."""
