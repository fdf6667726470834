"""The numbers of an analysis: what was observed, the fit (a model, a likelihood and a search), and the checks."""
