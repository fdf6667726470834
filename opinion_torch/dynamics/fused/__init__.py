"""The whole time loop in compiled CPU code: forward, discrete adjoint and forward sensitivities."""
