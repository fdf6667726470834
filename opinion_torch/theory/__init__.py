"""The paper's analysis as code: the adjoint problem, the Fréchet derivative and the two uniqueness theorems."""
