"""The paper's analysis: the adjoint problem, the Fréchet derivative and the two uniqueness theorems."""
