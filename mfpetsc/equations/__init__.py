"""The Fokker–Planck, adjoint and Hamilton–Jacobi–Bellman equations of a model, as sweeps over time."""
