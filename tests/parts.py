"""Parametrizations that several tests put on a kernel."""

from torch import nn


class Exp(nn.Module):
    def forward(self, x):
        return x.exp()

    def right_inverse(self, x):
        return x.log()


class Double(nn.Module):
    def forward(self, x):
        return 2 * x
