"""Many chains of Hamiltonian Monte Carlo in one batch, behind `sample` and `refine`. They see only a `Target`."""
