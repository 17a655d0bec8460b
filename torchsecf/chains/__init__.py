"""Many chains of Hamiltonian Monte Carlo in one batch, for `sample` and `refine`. They see only a Target."""
