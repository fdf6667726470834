"""A fit is a model (`model.py`), a likelihood (`likelihoods/`) and a search (`search/`). Start at `fit.py`."""
